import type { Envelope, Name } from '../common/envelope.js';
import { BufferOverflowError } from '../common/errors.js';
import type { Log } from '../contracts/log.js';
import { OverflowLog } from './overflow-log.js';
import { hasLiteralAsterisk } from '../common/selector.js';
import { ObservableFlag } from '../support/observable-flag.js';
import { describeFailure } from '../support/describe-failure.js';
import { escapeText, quote } from '../support/text.js';
import { isThenable, noop } from '../support/values.js';

export interface CallContext {
  readonly event: Envelope;
  readonly handler: string;
  readonly events?: Envelope[];
}

export type Around = (next: () => unknown, context: CallContext) => unknown;
export type TransactionAction = 'hold' | 'release' | 'drop';
export type SubscriptionChange = 'subscribe' | 'unsubscribe';

/** A part that follows what the bus does without being a listener, such as `debug`. */
export interface Observer {
  emitted?(event: Envelope): void;
  failed?(error: unknown, context: CallContext): void;
  rejected?(name: Name, reason: unknown): void;
  held?(action: TransactionAction, event: Envelope): void;
  closed?(): void;
  changed?(change: SubscriptionChange, part: Name, label: string): void;
  readonly around?: Around;
}

/** After this many different warnings, an app has been told enough. */
const WARNING_LIMIT = 100;

/** The observers of one bus, and the place where a failure that nobody awaits ends up. */
export class BusHooks {
  private readonly warned = new Set<string>();
  /** Replaced, never changed, so that a loop over it is safe. */
  private observers: readonly Observer[] = [];
  readonly inUse = new ObservableFlag();
  /** The `around` of all observers as one. */
  around: Around | undefined = undefined;
  readonly overflowLog = new OverflowLog((message) => this.logError(message));

  constructor(
    public log: Log,
    private readonly onError: ((error: unknown, context: CallContext) => unknown) | undefined,
  ) {}

  /** Returns the function that removes the observer. */
  add(observer: Observer): () => void {
    this.setObservers([...this.observers, observer]);
    return () => this.setObservers(this.observers.filter((other) => other !== observer));
  }

  notifyObservers(notify: (observer: Observer) => void): void {
    for (const observer of this.observers) notify(observer);
  }

  /** A listener, wait or stream has come or gone. Its `handler` is only read if anyone cares. */
  changed(change: SubscriptionChange, part: Name, subject: { readonly handler: string }): void {
    if (!this.inUse.on) return;
    for (const observer of this.observers) observer.changed?.(change, part, subject.handler);
  }

  warnOnce(message: string): void {
    if (this.warned.has(message) || this.warned.size >= WARNING_LIMIT) return;
    this.warned.add(message);
    this.log.warn(message);
  }

  /** A name or pattern has come into use. */
  checkSelector(part: Name): void {
    if (!hasLiteralAsterisk(part)) return;
    this.warnOnce(
      `The selector ${quote(part)} has a "*" inside a segment, where it is no wildcard and matches ` +
        'only itself. Segments are split by ".": write "user.*", or list the names.',
    );
  }

  /** Hands a failure to `onError`. Never throws. */
  report(error: unknown, context: CallContext): void {
    for (const observer of this.observers) observer.failed?.(error, context);
    if (this.onError === undefined) return this.logFailure(error, context);
    this.runGuarded(
      () => this.onError?.(error, context),
      (secondError) => {
        this.logFailure(error, context);
        this.logFailure(secondError, { event: context.event, handler: 'onError' });
      },
    );
  }

  /** Runs a user's hook, which may throw or reject, without letting either escape. */
  runGuarded(hook: () => unknown, onFailure: (error: unknown) => void): void {
    try {
      const result = hook();
      if (isThenable(result)) Promise.resolve(result).catch(onFailure);
    } catch (error) {
      onFailure(error);
    }
  }

  private logFailure(error: unknown, { event, handler, events }: CallContext): void {
    // A failed batch stands for several events, so it gets a line of its own.
    if (error instanceof BufferOverflowError && !events && this.overflowLog.suppresses(handler))
      return;
    const batch = events ? ` in a batch of ${events.length}` : '';
    const heading = `${escapeText(handler)} failed on ${quote(event.name)}${batch}`;
    this.runGuarded(() => this.logError(`${heading}: ${describeFailure(error)}`), noop);
  }

  private logError(message: string): void {
    // If the logger fails too, there is nowhere left to say so.
    this.runGuarded(() => this.log.error(message), noop);
  }

  private setObservers(observers: readonly Observer[]): void {
    this.observers = observers;
    this.inUse.set(observers.length > 0);
    const wrappers = observers.flatMap((observer) => observer.around ?? []);
    this.around = wrappers.length === 0 ? undefined : wrappers.reduce(composeAround);
  }
}

function composeAround(inner: Around, outer: Around): Around {
  return (next, context) => outer(() => inner(next, context), context);
}
