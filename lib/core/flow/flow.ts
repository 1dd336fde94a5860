import type { Activity } from '../delivery/activity.js';
import type { Gate, GatedCall } from '../delivery/gate.js';
import type { Hooks } from '../hooks.js';
import type { Status } from '../lifecycle/status.js';
import { batchStage } from './batch.js';
import { Clock } from './clock.js';
import { concurrencyStage } from './concurrency.js';
import { Deadlocks } from './deadlocks.js';
import { debounceStage } from './debounce.js';
import { deferStage } from './defer.js';
import { keyOf } from './key.js';
import { Backlog } from './max-queued.js';
import { retryStage } from './retry.js';
import { RootContext } from './root-context.js';
import { describeFlow, type FlowSettings, hasQueue, merges, usesFlow } from './settings.js';
import { Passage, type Stage } from './stage.js';
import { timeoutStage } from './timeout.js';

const INVOKE: Stage = ({ runner, call, details }) => runner.invoke(call, details);

/** Builds the gates of one bus: the stages that a listener's options ask for, in their one order. */
export class Flow {
  readonly clock = new Clock();
  private readonly root = new RootContext();
  private readonly deadlocks: Deadlocks;
  private readonly stacks = new WeakMap<object, Map<string, Stage>>();

  /** @param report Takes a failure that is not the outcome of its call. */
  constructor(
    status: Status,
    private readonly hooks: Hooks,
    activity: Activity,
    private readonly report: (error: unknown, call: GatedCall) => void,
  ) {
    this.deadlocks = new Deadlocks(status, activity);
  }

  /** @param stack Subscriptions that give the same one share queues and windows, if their options are equal. */
  gateFor(
    settings: FlowSettings & { readonly envelope?: boolean; readonly times?: number },
    stack?: object,
  ): Gate | undefined {
    if (!usesFlow(settings)) return undefined;
    // A shared window could not tell whose `times` to count.
    if (merges(settings) && settings.times !== undefined) stack = undefined;
    const shared = (stack && this.stacks.get(stack)) ?? new Map<string, Stage>();
    if (stack) this.stacks.set(stack, shared);
    // One call cannot give a batch as payloads and as envelopes.
    const kind = stack ? describeFlow(settings) + Boolean(settings.batch && settings.envelope) : '';
    const first = shared.get(kind) ?? this.stagesFor(settings);
    shared.set(kind, first);
    return {
      merges: merges(settings),
      pass: (call, runner) => first(new Passage(call, runner, settings, keyOf(call, settings))),
    };
  }

  /** From the last stage to the first. */
  private stagesFor(settings: FlowSettings): Stage {
    const { timeout = Infinity, retry, concurrency = 1, key, debounce, batch, defer } = settings;
    const { clock, deadlocks, hooks } = this;
    const backlog = new Backlog(settings);
    let stage = INVOKE;
    if (timeout !== Infinity) stage = timeoutStage(stage, timeout, this.report);
    if (retry) stage = retryStage(stage, clock, hasQueue(settings) && (concurrency === 1 || !!key));
    if (hasQueue(settings)) stage = concurrencyStage(stage, concurrency, backlog, deadlocks, hooks);
    if (debounce !== undefined) stage = debounceStage(stage, debounce, concurrency, backlog, clock);
    if (batch) stage = batchStage(stage, batch, backlog, clock, this.root);
    return defer ? deferStage(stage, defer) : stage;
  }
}
