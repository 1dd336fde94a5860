import type { WorkTracker } from '../delivery/work-tracker.js';
import type { FlowControl, ControlledCall } from '../contracts/flow-control.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import type { BusStatus } from '../contracts/bus-status.js';
import { Backlog, DEFAULT_MAX_QUEUED } from '../queues/backlog.js';
import { batchStage } from './batch.js';
import { FlowTimers } from '../queues/flow-timers.js';
import { concurrencyStage } from './concurrency.js';
import { debounceStage } from './debounce.js';
import { deferStage } from './defer.js';
import { keyOf } from './key.js';
import { HandlerQueues } from '../queues/handler-queues.js';
import { retryStage } from './retry.js';
import { RootAsyncContext } from '../queues/root-async-context.js';
import {
  describeFlow,
  type FlowSettings,
  hasQueue,
  hasWindow,
  usesFlow,
} from '../contracts/flow-settings.js';
import { FlowControlledCall, type FlowStage } from '../queues/flow-controlled-call.js';
import { timeoutStage } from './timeout.js';
import { QueueWatchdog } from '../queues/queue-watchdog.js';

const INVOKE: FlowStage = ({ runner, call, details }) => runner.invoke(call, details);

interface FlowControlSettings extends FlowSettings {
  readonly envelope?: boolean;
  readonly times?: number;
  readonly group?: string;
}

/** The queues, backlogs and windows shared by several `@OnEvent` decorators on the same method. */
class SharedMethodQueues {
  /** Queues, keyed by the `concurrency` option. */
  readonly queues = new Map<number, HandlerQueues>();
  /** Backlogs, keyed by the `concurrency` and `maxQueued` options. */
  readonly backlogs = new Map<string, Backlog>();
  /** Debounce and batch stages, keyed by all flow control options. */
  readonly windowStages = new Map<string, FlowStage>();
}

/**
 * Builds each listener's `FlowControl` by chaining the stages that the listener's options require.
 * The order is fixed: defer, then debounce, batch or concurrency, then retry, then timeout.
 */
export class FlowControlFactory {
  readonly flowTimers = new FlowTimers();
  private readonly root = new RootAsyncContext();
  private readonly watchdog: QueueWatchdog;
  private readonly sharedByMethod = new WeakMap<object, SharedMethodQueues>();

  /**
   * @param report Reports an error that cannot be a call's result, such as a failure after a
   * timeout.
   */
  constructor(
    private readonly status: BusStatus,
    private readonly hooks: BusHooks,
    workTracker: WorkTracker,
    private readonly transactions: { readonly releasingCommit: object | undefined },
    private readonly report: (error: unknown, call: ControlledCall) => void,
  ) {
    this.watchdog = new QueueWatchdog(workTracker, hooks);
  }

  /**
   * Returns `undefined` if the listener has no flow control options.
   *
   * @param method Identifies one method of one instance. Decorators that pass the same object can
   * share queues.
   */
  create(settings: FlowControlSettings, method?: object): FlowControl | undefined {
    if (!usesFlow(settings)) return undefined;
    const shared = (method && this.sharedByMethod.get(method)) ?? new SharedMethodQueues();
    if (method) this.sharedByMethod.set(method, shared);

    const { concurrency = 1 } = settings;
    const queues = hasQueue(settings)
      ? getOrAdd(shared.queues, concurrency, () => new HandlerQueues(concurrency, this.watchdog))
      : undefined;
    const queued = queues ? this.queueStage(settings, queues, shared) : this.callStage(settings);
    const first = settings.defer ? deferStage(queued, settings.defer) : queued;
    const emitOrder = queues?.emitOrder;
    // A transport runs the events of a group's key one at a time, so those events skip the queue.
    // In the queue, a call that has outlasted `handlerTimeout` would block its own retry.
    const isKeyedGroup = settings.group !== undefined && settings.key !== undefined;
    const unqueued = isKeyedGroup ? this.callStage(settings) : undefined;
    return {
      detachesCaller: hasWindow(settings),
      waitsForCommit: hasWindow(settings),
      countsTimes: hasWindow(settings),
      appliesBackpressure: settings.batch !== undefined,
      emitOrder,
      pass: (call, runner) => {
        const commit = this.transactions.releasingCommit;
        const flowCall = new FlowControlledCall(
          call,
          runner,
          settings,
          keyOf(call, settings),
          commit,
        );
        if (unqueued && call.event.isRetriedByTransport) return unqueued(flowCall);
        return emitOrder ? emitOrder.pass(flowCall, first) : first(flowCall);
      },
    };
  }

  /**
   * Builds the debounce, batch or concurrency stage, in which a call waits for a slot, and all
   * later stages.
   */
  private queueStage(
    settings: FlowControlSettings,
    queues: HandlerQueues,
    shared: SharedMethodQueues,
  ): FlowStage {
    const { flowTimers, root, watchdog } = this;
    const { debounce, batch, concurrency = 1 } = settings;
    const { maxQueued = Math.max(DEFAULT_MAX_QUEUED, batch?.size ?? 0) } = settings;
    const next = this.callStage(settings);
    if (!hasWindow(settings)) {
      const bounds = `${concurrency} ${maxQueued}`;
      const backlog = getOrAdd(shared.backlogs, bounds, () => new Backlog(maxQueued));
      return concurrencyStage(next, queues, backlog, watchdog);
    }
    // With the default limit, allow extra room for plain `emit` calls while blocked `emitAsync`
    // calls keep a batch listener's backlog full. An explicit `maxQueued` gets no extra room.
    const reserve = settings.maxQueued === undefined ? maxQueued : 0;
    const windowStage = (): FlowStage =>
      batch
        ? batchStage(next, batch, queues, new Backlog(maxQueued, reserve), {
            flowTimers,
            root,
            watchdog,
          })
        : debounceStage(next, debounce!, queues, new Backlog(maxQueued), flowTimers);
    // With `times`, give this subscription its own debounce or batch stage. In a shared stage, one
    // call could merge events of several subscriptions, and it would be unclear whose `times` to
    // use.
    if (settings.times !== undefined) return windowStage();
    // Batch decorators that differ in `envelope` cannot share a stage, because one call receives
    // either payloads or envelopes.
    const kind = describeFlow(settings) + Boolean(batch && settings.envelope);
    return getOrAdd(shared.windowStages, kind, windowStage);
  }

  /**
   * Builds the stages that run once a call has a concurrency slot: retry, then timeout, then the
   * listener.
   */
  private callStage(settings: FlowSettings): FlowStage {
    const { flowTimers, hooks, status } = this;
    const { timeout = Infinity, retry } = settings;
    const attempt = timeout === Infinity ? INVOKE : timeoutStage(INVOKE, timeout, this.report);
    return retry ? retryStage(attempt, settings, { flowTimers, hooks, status }) : attempt;
  }
}

function getOrAdd<Key, Value>(map: Map<Key, Value>, key: Key, create: () => Value): Value {
  if (!map.has(key)) map.set(key, create());
  return map.get(key)!;
}
