import { envelopeOf, type Name } from '../common/envelope.js';
import { describeFailure } from '../support/describe-failure.js';
import { listeningAdapterOf, type EmitterAdapter } from '../joining/emitter-adapter.js';
import { type SelectorTracker, parseSelector } from '../common/selector.js';
import { quoteAll } from '../support/text.js';
import type { EmitterArgs } from '../types/emitter-events.js';
import type { EventSourceLike } from '../types/emitters.js';
import type { PartsOf } from '../types/selector.js';
import type {
  BaseIterateOptions,
  BaseWaitOptions,
  NarrowedPayload,
  WaitPromise,
} from '../types/wait-options.js';
import { first } from './goals.js';
import { iterate, type StreamSettings } from './streams.js';
import { rejectedWait, startWait, type WaitSettings } from './wait.js';
import { WaitAndStreamTable } from './wait-and-stream-table.js';

type Names = string | symbol | readonly (string | symbol)[];
type ArgsOf<Emitter, S> = EmitterArgs<Emitter, PartsOf<S>>;
type FirstOf<Args> = Args extends readonly [] ? undefined : Args[0 & keyof Args];
type PayloadOf<Emitter, S> = FirstOf<ArgsOf<Emitter, S>>;

type EnvelopeOf<Emitter, Name> = Name extends unknown
  ? {
      readonly name: Name;
      readonly payload: PayloadOf<Emitter, Name>;
      readonly args: ArgsOf<Emitter, Name>;
    }
  : never;

type Taken<Emitter, S, Narrowed, Envelope, MultiArgs> = Envelope extends true
  ? EnvelopeOf<Emitter, PartsOf<S>>
  : MultiArgs extends true
    ? ArgsOf<Emitter, S>
    : NarrowedPayload<PayloadOf<Emitter, S>, Narrowed>;

/**
 * The `WaitSource` for a third-party emitter. Adds one listener to the emitter for each watched
 * name, and passes the events to a `WaitAndStreamTable`.
 */
class EmitterWaitSource implements SelectorTracker {
  readonly watchers: WaitAndStreamTable = new WaitAndStreamTable(this, undefined, true);
  private readonly adapter: EmitterAdapter;
  private readonly relays = new Map<Name, (...args: unknown[]) => void>();

  constructor(emitter: unknown) {
    this.adapter = listeningAdapterOf(emitter);
  }

  addInterest(name: Name): void {
    const relay = (...args: unknown[]): void => {
      this.watchers.offer(envelopeOf(name, args));
    };
    this.adapter.add(name, relay);
    this.relays.set(name, relay);
  }

  removeInterest(name: Name): void {
    this.adapter.remove(name, this.relays.get(name)!);
  }

  reportLate(error: unknown, parts: readonly Name[]): void {
    console.error(`The trigger of a wait for ${quoteAll(parts)} failed: ${describeFailure(error)}`);
  }
}

function withDefaultRejectOn(options: { rejectOn?: unknown } | undefined): { rejectOn: unknown } {
  return { rejectOn: options?.rejectOn ?? 'error' };
}

/**
 * Waits for an event of any Node-style emitter or `EventTarget`. The options are those of the
 * bus's `waitFor`, but `rejectOn` defaults to `['error']`, and names are never patterns.
 *
 * @example
 * await waitForEvent(server, 'listening', { trigger: () => server.listen(3000) });
 */
export function waitForEvent<
  Emitter extends EventSourceLike,
  const S extends Names,
  Narrowed extends PayloadOf<Emitter, S> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
>(
  emitter: Emitter,
  names: S,
  options?: Omit<
    BaseWaitOptions<
      PayloadOf<Emitter, S>,
      ArgsOf<Emitter, S>,
      Names,
      Narrowed,
      Envelope,
      MultiArgs
    >,
    'past'
  >,
): WaitPromise<Taken<Emitter, S, Narrowed, Envelope, MultiArgs>>;
export function waitForEvent(
  emitter: unknown,
  names: unknown,
  options?: object,
): WaitPromise<unknown> {
  try {
    const method = { label: 'waitForEvent()', entry: waitForEvent };
    const goal = first(names, 'names');
    return startWait(
      new EmitterWaitSource(emitter),
      method,
      goal,
      options as WaitSettings,
      withDefaultRejectOn(options),
    );
  } catch (error) {
    return rejectedWait(error);
  }
}

/**
 * Iterates over the events of any Node-style emitter or `EventTarget`. The options are those of
 * the bus's `iterate`, but `rejectOn` defaults to `['error']`, and names are never patterns.
 *
 * @example
 * for await (const line of iterateEvents(reader, 'line', { endOn: 'close' })) count(line);
 */
export function iterateEvents<
  Emitter extends EventSourceLike,
  const S extends Names,
  Narrowed extends PayloadOf<Emitter, S> = never,
  Envelope extends boolean = false,
  MultiArgs extends boolean = false,
>(
  emitter: Emitter,
  names: S,
  options?: BaseIterateOptions<
    PayloadOf<Emitter, S>,
    ArgsOf<Emitter, S>,
    Names,
    Narrowed,
    Envelope,
    MultiArgs
  >,
): AsyncIterableIterator<Taken<Emitter, S, Narrowed, Envelope, MultiArgs>>;
export function iterateEvents(
  emitter: unknown,
  names: unknown,
  options?: object,
): AsyncIterableIterator<unknown> {
  const source = new EmitterWaitSource(emitter);
  const parts = parseSelector(names, 'names');
  return iterate(
    source,
    'iterateEvents()',
    parts,
    options as StreamSettings,
    withDefaultRejectOn(options),
  );
}
