import { type WorkTracker, describeWork, type PendingWork } from '../delivery/work-tracker.js';
import { ListenerCall } from '../delivery/listener-call.js';
import { BusClosedError } from '../common/errors.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import type { RetainedEvents } from '../waits/retained-events.js';
import type { TransactionManager } from '../transactions/transaction-manager.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import type { ListenerTable } from '../listeners/listener-table.js';
import type { WaitAndStreamTable } from '../waits/wait-and-stream-table.js';
import type { FlowControlFactory } from '../flow/flow-control-factory.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { DelayedEvents } from '../publishing/delayed-events.js';
import type { TransportLink } from '../publishing/transport-link.js';
import type { ListNode } from '../support/linked-list.js';
import type { AsyncContextType } from '../support/platform.js';
import { quote } from '../support/text.js';
import { noop } from '../support/values.js';
import { Wait } from '../waits/wait.js';
import { type DrainTarget, MORE_TIME_ADVICE } from './drain.js';
import {
  contextTypeOf,
  type AppHost,
  isStarting,
  type BusState,
  type BusStatus,
} from '../contracts/bus-status.js';

/** The components that startup and shutdown act on. */
interface LifecycleDependencies {
  readonly hooks: BusHooks;
  readonly retainedEvents: RetainedEvents<unknown>;
  readonly transactions: TransactionManager;
  readonly bridge: EmitterBridge | undefined;
  readonly listeners: ListenerTable;
  readonly watchers: WaitAndStreamTable;
  readonly workTracker: WorkTracker;
  readonly flowControlFactory: FlowControlFactory;
  readonly dispatcher: Dispatcher;
  readonly link: TransportLink;
  readonly delayedEvents: DelayedEvents;
}

/**
 * The state machine of a bus, and the only code that changes the state. Each transition method does
 * nothing if the transition has already happened.
 */
export class Lifecycle {
  /** Removes the observer that `close` adds to log an emit on a closed bus. */
  private removeLateEmitWarning: () => void = noop;
  private stopSkippingDelays: () => void = noop;
  /**
   * The promises for stopping and for disconnecting the transport. Stored so that concurrent
   * `close()` calls await the same operations.
   */
  private stopped = Promise.resolve();
  private disconnected = Promise.resolve();
  /**
   * One function for each listener call that shutdown stopped waiting for while an emit, such as
   * `emitAsync`, still awaits the call. The function fails the call, so that the emit rejects.
   */
  private abandonedCallers: (() => void)[] = [];

  constructor(
    private readonly status: { -readonly [Key in keyof BusStatus]: BusStatus[Key] },
    private readonly dependencies: LifecycleDependencies,
  ) {}

  get state(): BusState {
    return this.status.state;
  }

  get awaitsHandlers(): boolean {
    return this.status.awaitsHandlers;
  }

  /**
   * Whether the bus is shutting down with its `@OnEvent` handlers bound. Such a shutdown ends by
   * unsubscribing the handlers.
   */
  get isLosingHandlers(): boolean {
    return !this.awaitsHandlers && ['draining', 'closing', 'ending'].includes(this.state);
  }

  get contextType(): AsyncContextType | undefined {
    return contextTypeOf(this.status);
  }

  /**
   * The work that shutdown waits for on this bus, and how to report a call that shutdown gives up
   * on.
   */
  get workload(): Omit<DrainTarget, 'timeout'> {
    const { workTracker, transactions, hooks } = this.dependencies;
    return {
      workTrackers: [workTracker, transactions.workTracker],
      log: hooks.log,
      giveUp: this.giveUp,
    };
  }

  pendingWaits(): Wait[] {
    return this.dependencies.watchers.query(undefined).filter((watcher) => watcher instanceof Wait);
  }

  get hasStreams(): boolean {
    return this.dependencies.watchers
      .query(undefined)
      .some((watcher) => !(watcher instanceof Wait));
  }

  /** Whether any caller is awaiting a running listener call, or awaiting `idle`. */
  get isAwaited(): boolean {
    const { workTracker } = this.dependencies;
    return workTracker.hasIdleWaiters || workTracker.list().some(({ value }) => isAwaited(value));
  }

  /**
   * Rejects each emit, such as `emitAsync`, that still awaits a listener that shutdown has stopped
   * waiting for. Returns whether there was any such emit.
   */
  releaseCallers(): boolean {
    const abandonedCallers = this.abandonedCallers.splice(0);
    for (const release of abandonedCallers) release();
    return abandonedCallers.length > 0;
  }

  /** Makes the bus part of an app that is being built. */
  attachToApp(host: AppHost): void {
    this.status.host = host;
    this.dependencies.hooks.log = host.log;
    if (this.transition(['running'], 'building')) this.beginStartup();
  }

  /**
   * Called when the app initialises: for the first time, after a failed start, or after a close.
   * Reopens a closed bus, and connects the transport.
   */
  open(): void {
    const { retainedEvents, bridge, link } = this.dependencies;
    if (this.transition(['closed'], 'building')) {
      this.removeLateEmitWarning();
      this.stopSkippingDelays();
      retainedEvents.restart();
      this.dependencies.transactions.disableIfUnused();
      bridge?.open();
      this.beginStartup();
    }
    link.connect();
  }

  /**
   * Called once the app's handlers are bound. Shutdown may already have begun while the handlers
   * were being built.
   */
  start(): void {
    if (!this.status.awaitsHandlers) return;
    this.status.awaitsHandlers = false;
    this.dependencies.retainedEvents.keepForRestart();
    if (!this.transition(['building'], 'starting')) this.forgetStartup();
  }

  /**
   * Resumes the transport while startup is blocked in a wait, since a published event might end
   * that wait. Pauses the transport again when startup continues.
   */
  setBlocked(blocked: boolean): void {
    if (isStarting(this.status)) this.dependencies.link.setPaused(!blocked);
  }

  /** Called when the app's last init hook has returned. Ends startup and resumes the transport. */
  run(): void {
    if (!this.transition(['building', 'starting'], 'running')) return;
    this.status.awaitsHandlers = false;
    this.forgetStartup();
    this.dependencies.link.setPaused(false);
  }

  /** Starts shutdown. Resolves when the transport has stopped delivering to listeners. */
  beginShutdown(): Promise<void> {
    if (!this.transition(['building', 'starting', 'running'], 'draining')) return this.stopped;
    // If the handlers are not bound yet, keep the startup events: binding may still finish in time
    // to replay them.
    if (this.status.awaitsHandlers) this.dependencies.retainedEvents.hideStartupFromWaits();
    else this.forgetStartup();
    this.stopSkippingDelays = this.dependencies.flowControlFactory.flowTimers.skipDelays();
    this.stopped = this.dependencies.link.stop();
    return this.stopped;
  }

  /** Completes all streams. Returns whether any stream was open. */
  endStreams(): boolean {
    if (!this.transition(['draining'], 'closing')) return false;
    const streams = this.dependencies.watchers
      .query(undefined)
      .filter((each) => !(each instanceof Wait));
    for (const stream of streams) stream.close();
    return streams.length > 0;
  }

  endWaits(): void {
    if (this.transition(['draining', 'closing'], 'ending')) this.dependencies.watchers.close();
  }

  /**
   * Removes all listeners from the bus, unsubscribes the bus from the supplied emitter (the bus
   * option `emitter`), and closes the transport.
   */
  close(): Promise<void> {
    const { watchers, listeners, bridge, hooks, link } = this.dependencies;
    if (!this.transition(['draining', 'closing', 'ending'], 'closed')) return this.disconnected;
    this.giveUpRunning();
    this.dependencies.delayedEvents.dropAll();
    this.abandonedCallers = [];
    this.forgetStartup();
    this.status.host.closed();
    listeners.clear(undefined);
    hooks.overflowLog.flush();
    hooks.notifyObservers((observer) => observer.closed?.());
    bridge?.close();
    this.dependencies.transactions.disableIfUnused();
    this.removeLateEmitWarning = hooks.add({
      emitted: ({ name }) => {
        this.removeLateEmitWarning();
        hooks.log.error(
          `${quote(name)} was emitted after the bus closed, so none of its listeners heard it. ` +
            'Stop its source before or during shutdown. To start a closed testing module again, ' +
            'call createNestApplication().init(). Later emits are not logged.',
        );
      },
    });
    // Reject pending waits last, because an unhandled rejection would end the process.
    this.disconnected = link.disconnect().finally(() => {
      if (this.state === 'closed') watchers.close();
    });
    return this.disconnected;
  }

  private readonly giveUp = (
    work: ListNode<PendingWork>,
    workTracker: WorkTracker,
    when: string,
  ): void => {
    const call = work.value;
    const detail = isQueued(call) ? ', which never started' : '';
    const error = new BusClosedError(
      `Shutdown went on ${when} without this call${detail}. ${MORE_TIME_ADVICE}`,
    );
    this.dependencies.dispatcher.giveUp(call, error);
    if (isAwaited(call))
      this.abandonedCallers.push(() => this.dependencies.dispatcher.abandon(call, error));
    workTracker.end(work);
  };

  /**
   * Reports the listener calls that are still running when the bus closes as failed, and logs a
   * warning. These calls were started by events that kept arriving during shutdown.
   */
  private giveUpRunning(): void {
    const { workTrackers, log } = this.workload;
    const running = workTrackers.flatMap((each) => each.list()).map(({ value }) => value);
    if (running.length === 0) return;
    log.warn(
      `The bus closes while these listeners are running: ${describeWork(running)}. Something went ` +
        'on emitting through the whole shutdown. Stop it in onModuleDestroy, or before close().',
    );
    for (const each of workTrackers)
      for (const work of each.list()) this.giveUp(work, each, 'at its end');
  }

  private beginStartup(): void {
    const { retainedEvents, bridge, link } = this.dependencies;
    this.status.awaitsHandlers = true;
    retainedEvents.beginStartup();
    // Subscribe to all events of the supplied emitter, so that events emitted directly on that
    // emitter during startup are remembered too.
    bridge?.addInterest('**');
    link.setPaused(true);
  }

  private forgetStartup(): void {
    if (this.dependencies.retainedEvents.endStartup())
      this.dependencies.bridge?.removeInterest('**');
  }

  private transition(from: readonly BusState[], to: BusState): boolean {
    if (!from.includes(this.status.state)) return false;
    this.status.state = to;
    return true;
  }
}

function isAwaited(work: PendingWork): work is ListenerCall {
  return work instanceof ListenerCall && work.caller?.takesFailures === true;
}

/** Whether a call is still waiting for its first attempt, in a queue or in a time window. */
function isQueued(work: PendingWork): boolean {
  const place = work instanceof ListenerCall ? work.progress?.waitsIn : undefined;
  return place === 'queue' || place === 'window';
}
