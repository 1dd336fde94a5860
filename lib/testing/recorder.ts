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

/**
 * Records the events and failures of a bus, from the call of `recordEvents` on. The recorder's
 * timeouts use real time, even under fake timers.
 */
export class EventRecorder<M = AppEvents> {
  /** @internal */
  private readonly recording: Recording;

  /** @internal */
  constructor(recording: Recording) {
    this.recording = recording;
  }

  /**
   * Like the bus's `waitFor`, but also sees events recorded before the call. Each event satisfies
   * only one wait, oldest first. By default the wait times out after 2 s, with an error that
   * describes what did happen.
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
    const goal = (): WaitGoal => first(parseRecordedSelector(this.recording, selector))();
    return startWait(this.recording, method, goal, options as never) as never;
  }

  /** The payloads recorded for a name, pattern or list, in order. */
  payloads<const S extends Suggesting<M, S, EventSelector<M>>>(
    selector: S & Verified<M, S>,
  ): EventPayload<M, S>[] {
    const parts = parseRecordedSelector(this.recording, selector);
    this.recording.assertComplete();
    const events = this.recording.events.filter(({ name }) => coversAny(parts, name));
    return events.map(({ payload }) => payload) as never;
  }

  /** The envelopes of everything recorded, in order. */
  all(): EventEnvelope<M>[] {
    this.recording.assertComplete();
    return [...this.recording.events] as never;
  }

  /**
   * The failures that reached `onError`, including failures of events outside the recorder's
   * selector.
   */
  failures(): RecordedFailure<M>[] {
    this.recording.assertComplete();
    return [...this.recording.failures] as never;
  }

  /**
   * Waits until no handler is running, and rejects if any handler has failed. Flushes `debounce`
   * and `batch` windows, and skips the delays of `retry`.
   */
  async settled(options?: SettleOptions): Promise<void> {
    await waitUntilIdle(this.recording, options, 'settled()');
    const { failures } = this.recording;
    if (failures.length === 0) return;
    throw new TypedEventsError(describeFailures(failures), { cause: failures[0]!.error });
  }

  /**
   * Waits until no handler is running, and rejects if an event that matches the selector has been
   * recorded.
   */
  async expectNone<const S extends Suggesting<M, S, EventSelector<M>>>(
    selector: S & Verified<M, S>,
    options?: SettleOptions,
  ): Promise<void> {
    const parts = parseRecordedSelector(this.recording, selector);
    await waitUntilIdle(this.recording, options, 'expectNone()');
    const found = this.recording.events.filter(({ name }) => coversAny(parts, name));
    if (found[0] === undefined) return;
    throw new TypedEventsError(
      `Expected no ${quoteAll(parts, ' or ')}, but recorded ${found.length}. ` +
        `The first was ${quote(found[0].name)} with ${showValue(found[0].payload)}.`,
    );
  }

  /**
   * Returns a Mermaid flowchart of which events ran which handlers, and which events those handlers
   * emitted.
   */
  toMermaid(): string {
    return this.recording.graph.toMermaid();
  }

  /** Discards everything recorded so far. Recording continues. */
  clear(): void {
    this.recording.clear();
  }

  /**
   * Stops recording and rejects the recorder's pending waits. The recorded events stay available.
   * Closing the bus also stops the recorder.
   */
  stop(): void {
    this.recording.stop();
  }
}

/** Parses a selector. Throws for a name that the recorder does not record. */
function parseRecordedSelector(recording: Recording, selector: unknown): Name[] {
  const parts = parseSelector(selector);
  const outside = parts.find((part) => !isPattern(part) && !coversAny(recording.parts, part));
  if (outside === undefined) return parts;
  throw new InvalidArgumentError(
    `This recorder records only ${quoteAll(recording.parts)}, so it cannot see ${quote(outside)}. ` +
      'Add that to the selector of recordEvents().',
  );
}

async function waitUntilIdle(
  recording: Recording,
  options: SettleOptions | undefined,
  methodName: string,
): Promise<void> {
  checkOptions(options, { timeout: DURATION }, methodName);
  const { bus, schedule, waitTimeout } = recording;
  // Throw if `init()` has not bound the handlers yet. No handler could have failed or emitted, so
  // the test's assertion would pass without checking anything.
  if (bus.lifecycle.state === 'building') {
    throw new TypedEventsError(`${methodName} has nothing to check. ${NOT_INITIALISED}`);
  }
  const timeout = options?.timeout ?? waitTimeout;
  const explain = (): string => describePending(bus.workTracker);
  await bus.workTracker.idle({ timeout, schedule, explain }).finally(bus.skipDelays());
  recording.assertComplete();
}

/**
 * Starts recording a bus, or the default bus of an app or a compiled testing module. Call this
 * function before `init()` to record the events of startup too. Recording does not change what the
 * app does.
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
  // Try both tokens, since a unit test's module may provide only the `TypedEventBus` class token.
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
