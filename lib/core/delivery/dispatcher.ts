import { envelopeOf } from '../envelope.js';
import type { Hooks } from '../hooks.js';
import type { ListenerTable, Route } from '../listeners/listener-table.js';
import { noop, promiseOf } from '../support/values.js';
import type { Activity } from './activity.js';
import { runAround } from './around.js';
import { Call } from './call.js';
import type { CycleGuard } from './cycle-guard.js';
import type { CalledEvent } from './gate.js';
import { Groups, membersOf } from './groups.js';

/** Chooses an event's listeners, admits their calls, makes them, and routes how they end. */
export class Dispatcher {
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
    if (event.afterCommit !== undefined && subscription.options.afterCommit && !call.wasHeld) {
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
    this.settled(call);
  }

  /** Sends a call's failure to `onError`, unless it has been there. */
  reportFailure(call: Call): void {
    if (!call.isReported) this.report(call.result, call.handler, call.event);
    call.isReported = true;
  }

  /** Sends a failure that nobody awaits to `onError`. */
  report(error: unknown, handler: string, { name, args, delivery }: CalledEvent): void {
    if (this.guard.isRepeat(error)) return;
    this.hooks.report(error, { event: envelopeOf(name, args, delivery), handler });
  }

  // Apart from `admit`, since V8 gives a function that has a closure in it a context at each call.
  private hold(call: Call): void {
    call.state = 'held';
    call.event.afterCommit!(() => this.admit(call.released()));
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
    if (passes && !hasLeft()) {
      if (--subscription.remaining === 0) this.table.remove(subscription);
      return this.run(call, () => this.passGate(call));
    }
    const standIns = group === undefined ? [] : membersOf(group, this.table.route(call.name));
    if (this.groups.assign(call, standIns)) this.admit(call);
    else call.state = 'skipped';
  }

  /** The one place where a call's result is followed. */
  private run(call: Call, start?: () => unknown): void {
    try {
      const promise = promiseOf((call.result = start ? start() : callListener(call)));
      if (promise === undefined) call.state = 'succeeded';
      else this.follow(call, promise);
    } catch (error) {
      this.fail(call, error);
    }
  }

  private follow(call: Call, promise: Promise<unknown>): void {
    promise.then(
      (value) => {
        if (call.isAbandoned) return;
        call.state = 'succeeded';
        call.result = value;
        this.settled(call);
      },
      (error: unknown) => {
        if (call.isAbandoned) return this.report(error, call.handler, call.event);
        this.fail(call, error);
        this.settled(call);
      },
    );
    call.work = this.activity.begin(call);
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
    this.activity.end(call.work!);
  }

  private passGate(call: Call): unknown {
    const { gate } = call.subscription;
    return gate === undefined ? this.invoke(call) : gate.pass(call, () => this.invoke(call));
  }

  private invoke(call: Call): unknown {
    const { around } = this.hooks;
    if (around === undefined || call.subscription.options.isForeign) return callListener(call);
    const { event, handler } = call;
    const context = { event: envelopeOf(event.name, event.args, event.delivery), handler };
    return runAround(
      (next) => around(next, context),
      () => callListener(call, context.event),
      {
        startLate: () => this.startLate(new Call(call.subscription, event)),
        failedLate: (error) => this.report(error, handler, event),
      },
    );
  }

  /** A timer may be what calls `next`, so a failure is not thrown, and its promise is handled. */
  private startLate(call: Call): unknown {
    this.run(call);
    if (!call.isReported) return call.result;
    const failure = Promise.reject(call.result);
    failure.catch(noop);
    return failure;
  }
}

/** The one place where a listener is called, but for the short way. */
function callListener({ subscription, event }: Call, envelope?: object): unknown {
  const { listener, options, instance, method } = subscription;
  const { args } = event;
  if (options.envelope) return listener(envelope ?? envelopeOf(event.name, args, event.delivery));
  // Most events have one argument, and a call without a spread is much cheaper.
  if (args.length !== 1) return listener(...args);
  return instance === undefined ? listener(args[0]) : instance[method]!(args[0]);
}
