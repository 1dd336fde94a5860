import { type Envelope, envelopeOf } from '../envelope.js';
import type { CallContext, Hooks } from '../hooks.js';
import type { ListenerTable, Route } from '../listeners/listener-table.js';
import { noop, promiseOf } from '../support/values.js';
import type { Activity } from './activity.js';
import { runAround } from './around.js';
import { Call } from './call.js';
import type { CycleGuard } from './cycle-guard.js';
import { type AttemptDetails, type CalledEvent, type Runner, WAITS } from './gate.js';
import { Groups, membersOf } from './groups.js';

/** Chooses an event's listeners, admits their calls, makes them, and routes how they end. */
export class Dispatcher implements Runner {
  private readonly groups = new Groups();

  constructor(
    private readonly table: ListenerTable,
    private readonly hooks: Hooks,
    private readonly activity: Activity,
    private readonly guard: CycleGuard,
    private readonly suppressErrors: boolean,
  ) {}

  /** The calls of an event, with one member of each group. Other filters are asked at admission. */
  choose(route: Route, event: CalledEvent): Call[] {
    if (this.table.hasGroups) return this.groups.choose(route, event);
    const calls = new Array<Call>(route.length);
    for (let index = 0; index < route.length; index++)
      calls[index] = new Call(route[index]!, event);
    return calls;
  }

  /** Chooses and admits, for an emit that nobody awaits. Returns whether any took the event. */
  deliver(route: Route, event: CalledEvent): boolean {
    if (route.length === 0) return false;
    let accepted = false;
    for (const call of this.choose(route, event)) accepted = this.admit(call) || accepted;
    return accepted;
  }

  /**
   * A call's turn has come: it runs, or it waits for a commit or at a gate. Never throws.
   *
   * @returns Whether its listener takes the event. The call's `state` says the rest.
   */
  admit(call: Call): boolean {
    const { subscription, event } = call;
    if (event.afterCommit !== undefined && subscription.afterCommit && !call.wasHeld) {
      this.hold(call);
    } else if (subscription.isPlain && !call.wasHeld && this.hooks.around === undefined) {
      this.run(call);
    } else {
      this.admitByOptions(call);
    }
    return call.state !== 'skipped';
  }

  /** Lets the caller of a call that has been given up, and reported, go on with that failure. */
  abandon(call: Call, error: unknown): void {
    if (call.state !== 'pending') return;
    call.isReported = call.isAbandoned = true;
    this.fail(call, error);
    call.caller?.settled(call);
  }

  /** Sends a call's failure to `onError`, unless it has been there. */
  reportFailure(call: Call): void {
    if (!call.isReported) this.report(call.result, call.handler, call.event, call.batch);
    call.isReported = true;
  }

  /** Sends a failure that nobody awaits to `onError`. */
  report(
    error: unknown,
    handler: string,
    event: CalledEvent,
    batch?: readonly CalledEvent[],
  ): void {
    if (!this.guard.isRepeat(error)) this.hooks.report(error, contextOf(handler, event, batch));
  }

  // Apart from `admit`, since V8 gives a function that has a closure in it a context at each call.
  private hold(call: Call): void {
    const held = Object.assign(call.detach(), { wasHeld: true });
    call.event.afterCommit!(() => this.activity.trace(() => this.admit(held)));
  }

  private admitByOptions(call: Call): void {
    const { subscription } = call;
    const { group } = subscription.options;
    // A nested emit may have used up its `times`. Only a held call minds an unsubscription.
    const hasLeft = (): boolean =>
      subscription.remaining === 0 || (call.wasHeld === true && subscription.liveParts === 0);
    // A member's filter was asked when it was chosen.
    const passes = group !== undefined || hasLeft() || call.passesFilter();
    if (call.filterFailure !== undefined) return this.fail(call, call.filterFailure.error);
    if (passes && !hasLeft()) return this.start(call);
    const standIns = group === undefined ? [] : membersOf(group, this.table.route(call.name));
    if (this.groups.assign(call, standIns)) this.admit(call);
    else call.state = 'skipped';
  }

  private start(chosen: Call): void {
    const { subscription, caller } = chosen;
    const { gate } = subscription;
    if (!gate?.merges && subscription.reserveTime()) subscription.spendTime();
    const call = gate?.merges && caller !== undefined ? chosen.detach() : chosen;
    this.run(call, () => (gate ? gate.pass(call, this) : this.invoke(call, undefined)));
  }

  resume(call: Call, next: () => unknown): void {
    if (call.isAbandoned) call.ending?.ended();
    else this.run(call, next);
  }

  /** The one place where a call's result is followed. */
  private run(call: Call, start?: () => unknown): void {
    try {
      const result = (call.result = start ? start() : callListener(call));
      const promise = result === undefined ? undefined : promiseOf(result);
      if (promise !== undefined) this.follow(call, promise);
      if (promise !== undefined || result === WAITS) {
        call.work ??= this.activity.begin(call);
        return;
      }
      call.state = 'succeeded';
    } catch (error) {
      this.fail(call, error);
    }
    if (call.work === undefined) call.ending?.ended();
    else this.settled(call);
  }

  private follow(call: Call, promise: Promise<unknown>): void {
    promise.then(
      (value) => {
        if (call.isAbandoned) return call.ending?.ended();
        call.state = 'succeeded';
        call.result = value;
        this.settled(call);
      },
      (error: unknown) => {
        if (call.isAbandoned) {
          this.report(error, call.handler, call.event, call.batch);
          return call.ending?.ended();
        }
        this.fail(call, error);
        this.settled(call);
      },
    );
  }

  private fail(call: Call, error: unknown): void {
    const isSuppressed = call.subscription.options.suppressErrors ?? this.suppressErrors;
    call.state = isSuppressed ? 'suppressed' : 'failed';
    call.result = error;
    if (isSuppressed || !call.caller?.takesFailures) this.reportFailure(call);
  }

  /** The caller first, so that the bus is not idle between this call and what that starts next. */
  private settled(call: Call): void {
    call.caller?.settled(call);
    call.ending?.ended();
    this.activity.end(call.work!);
  }

  invoke(call: Call, details: AttemptDetails | undefined): unknown {
    const { subscription, event, batch, givenUpWith } = call;
    if (givenUpWith !== undefined) {
      call.isReported = true;
      throw givenUpWith;
    }
    const { around } = this.hooks;
    const isWrapped = around !== undefined && !subscription.options.isForeign;
    if (!isWrapped && details === undefined && batch === undefined) return callListener(call);
    const context = contextOf(call.handler, event, batch, details);
    if (!isWrapped) return callListener(call, context);
    return runAround(
      (next) => around(next, context),
      () => callListener(call, context),
      {
        startLate: () =>
          this.startLate(Object.assign(new Call(subscription, event), { batch }), context),
        failedLate: (error) => this.report(error, call.handler, event, batch),
      },
    );
  }

  /** A timer may be what calls `next`, so a failure is not thrown, and its promise is handled. */
  private startLate(call: Call, context: CallContext): unknown {
    this.run(call, () => callListener(call, context));
    if (!call.isReported) return call.result;
    const failure = Promise.reject(call.result);
    failure.catch(noop);
    return failure;
  }
}

/** The one place where a listener is called, but for the short way. */
function callListener({ subscription, event }: Call, context?: CallContext): unknown {
  const { listener, options, instance, method } = subscription;
  const { args } = event;
  if (context?.events !== undefined) {
    return listener(context.events.map((each) => (options.envelope ? each : each.payload)));
  }
  if (options.envelope)
    return listener(context?.event ?? envelopeOf(event.name, args, event.delivery));
  // Most events have one argument, and a call without a spread is much cheaper.
  if (args.length !== 1) return listener(...args);
  return instance === undefined ? listener(args[0]) : instance[method]!(args[0]);
}

function contextOf(
  handler: string,
  event: CalledEvent,
  batch?: readonly CalledEvent[],
  details?: AttemptDetails,
): CallContext {
  const wrap = ({ name, args, delivery }: CalledEvent): Envelope =>
    Object.assign(envelopeOf(name, args, delivery), details);
  return batch
    ? { event: wrap(event), handler, events: batch.map(wrap) }
    : { event: wrap(event), handler };
}
