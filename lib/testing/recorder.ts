import {
  type AppEvents,
  type EventEnvelope,
  type EventPayload,
  type EventSelector,
  type HandlerContext,
  InvalidArgumentError,
  type TypedEventBus,
  TypedEventsError,
  type WaitOptions,
  type WaitPromise,
} from '../core/index.js';
import {
  controlOf,
  first,
  type WaitGoal,
  NOT_INITIALISED,
  type Opaque,
  type PlausibleSelector,
  type SelectorOption,
  startWait,
  type Suggesting,
  type Taken,
  type Verified,
} from '../core/internal.js';
import {
  checkOptions,
  coversAny,
  DURATION,
  isObject,
  isPattern,
  type Name,
  parseSelector,
  quote,
  quoteAll,
  describeValue,
} from '../core/shared.js';
import { DEFAULT_BUS, getEmitterToken, textTokenOf } from '../nest/common/tokens.js';
import { describeFailures, describePending, showValue } from './diagnosis.js';
import { Recording } from './recording.js';

/** A failure that reached `onError`. */
export interface RecordedFailure<M = AppEvents> extends HandlerContext<M> {
  readonly error: unknown;
}

interface SettleOptions {
  /** How long to wait for running handlers, in ms. Default 2,000. */
  timeout?: number | undefined;
}

/** What a bus has done since `recordEvents`. Its timeouts are in real time, under fake timers too. */
export class EventRecorder<M = AppEvents> {
  /** @internal */
  private readonly recording: Recording;

  /** @internal */
  constructor(recording: Recording) {
    this.recording = recording;
  }

  /**
   * As the bus's `waitFor`, but it also sees what was recorded before the call, takes each event
   * once, oldest first, and by default times out after 2 s with an error that says what did happen.
   */
  waitFor<
    const S extends Suggesting<M, S, EventSelector<M>>,
    Narrowed extends Opaque<EventPayload<M, S>> = never,
    Envelope extends boolean = false,
    MultiArgs extends boolean = false,
    Match = unknown,
    const Failures = unknown,
  >(
    selector: S & Verified<M, S>,
    options?: WaitOptions<M, S, Narrowed, Envelope, MultiArgs, Match, Failures>,
  ): WaitPromise<Taken<M, S, Narrowed, Envelope, MultiArgs>> {
    const method = { label: 'waitFor()', entry: EventRecorder.prototype.waitFor };
    const goal = (): WaitGoal => first(recorded(this.recording, selector))();
    return startWait(this.recording, method, goal, options as never) as never;
  }

  /** The payloads recorded for a name, pattern or list, in order. */
  payloads<const S extends Suggesting<M, S, EventSelector<M>>>(
    selector: S & Verified<M, S>,
  ): EventPayload<M, S>[] {
    const parts = recorded(this.recording, selector);
    this.recording.checkWhole();
    const events = this.recording.events.filter(({ name }) => coversAny(parts, name));
    return events.map(({ payload }) => payload) as never;
  }

  /** The envelopes of everything recorded, in order. */
  all(): EventEnvelope<M>[] {
    this.recording.checkWhole();
    return [...this.recording.events] as never;
  }

  /** What reached `onError`, for any event. */
  failures(): RecordedFailure<M>[] {
    this.recording.checkWhole();
    return [...this.recording.failures] as never;
  }

  /**
   * Waits until no handler runs, and rejects if one has failed. It closes `debounce` and `batch`
   * windows and skips the delays of `retry`.
   */
  async settled(options?: SettleOptions): Promise<void> {
    await idle(this.recording, options, 'settled()');
    const { failures } = this.recording;
    if (failures.length === 0) return;
    throw new TypedEventsError(describeFailures(failures), { cause: failures[0]!.error });
  }

  /** Waits until no handler runs, and rejects if such an event has been recorded. */
  async expectNone<const S extends Suggesting<M, S, EventSelector<M>>>(
    selector: S & Verified<M, S>,
    options?: SettleOptions,
  ): Promise<void> {
    const parts = recorded(this.recording, selector);
    await idle(this.recording, options, 'expectNone()');
    const found = this.recording.events.filter(({ name }) => coversAny(parts, name));
    if (found[0] === undefined) return;
    throw new TypedEventsError(
      `Expected no ${quoteAll(parts, ' or ')}, but recorded ${found.length}. ` +
        `The first was ${quote(found[0].name)} with ${showValue(found[0].payload)}.`,
    );
  }

  /** A Mermaid flowchart of which event ran which handler, and what that emitted. */
  toMermaid(): string {
    return this.recording.flow.toMermaid();
  }

  /** Forgets what has been recorded, and goes on recording. */
  clear(): void {
    this.recording.clear();
  }

  /** Stops recording and rejects pending waits. What was recorded stays. Closing the bus does it too. */
  stop(): void {
    this.recording.stop();
  }
}

/** Parses a selector, and refuses a name that the recorder could never have seen. */
function recorded(recording: Recording, selector: unknown): Name[] {
  const parts = parseSelector(selector);
  const outside = parts.find((part) => !isPattern(part) && !coversAny(recording.parts, part));
  if (outside === undefined) return parts;
  throw new InvalidArgumentError(
    `This recorder records only ${quoteAll(recording.parts)}, so it cannot see ${quote(outside)}. ` +
      'Add that to the selector of recordEvents().',
  );
}

async function idle(
  recording: Recording,
  options: SettleOptions | undefined,
  owner: string,
): Promise<void> {
  checkOptions(options, { timeout: DURATION }, owner);
  const { bus, schedule, waitTimeout } = recording;
  // Without handlers nothing can fail or follow, so the expectation would pass for no reason.
  if (bus.lifecycle.state === 'building') {
    throw new TypedEventsError(`${owner} has nothing to check. ${NOT_INITIALISED}`);
  }
  const timeout = options?.timeout ?? waitTimeout;
  const explain = (): string => describePending(bus.workTracker);
  await bus.workTracker.idle({ timeout, schedule, explain }).finally(bus.skipDelays());
  recording.checkWhole();
}

/**
 * Starts recording a bus, or the default bus of an app or a compiled testing module. Called before
 * `init()`, it sees the events of startup. Recording does not change what the app does.
 *
 * @example
 * const events = recordEvents(app);
 * await request(server).post('/orders').send(order);
 * await events.waitFor('mail.sent', { match: { to: order.email } });
 */
export function recordEvents<M = AppEvents, Emit = M, const S = unknown>(
  appOrBus: TypedEventBus<M, Emit> | { get(token: string): unknown },
  selector?: SelectorOption<NoInfer<M>, S, PlausibleSelector<NoInfer<M>>>,
): EventRecorder<M> {
  const bus = controlOf(appOrBus) ?? controlOf(defaultBusOf(appOrBus));
  if (bus === undefined) {
    throw new InvalidArgumentError(
      `recordEvents() needs a real bus, or an app or compiled module that has one, but got ` +
        `${describeValue(appOrBus)}. Await compile() or create() first, and do not replace the bus with a mock.`,
    );
  }
  return new EventRecorder(new Recording(bus, parseSelector(selector ?? '**')));
}

function defaultBusOf(app: unknown): unknown {
  if (!isObject(app) || typeof app.get !== 'function') return undefined;
  let cause: unknown;
  // A unit test's module may provide the class alone.
  for (const token of [textTokenOf(DEFAULT_BUS), getEmitterToken()]) {
    try {
      return app.get(token);
    } catch (error) {
      cause = error;
    }
  }
  throw new InvalidArgumentError(
    'The app has no default bus. Import TypedEventsModule.forRoot(), or for a named bus pass ' +
      'app.get(getEmitterToken(name)) to recordEvents().',
    { cause },
  );
}
