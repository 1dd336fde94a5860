import type { Envelope, Name } from '../common/envelope.js';
import { BufferOverflowError } from '../common/errors.js';
import type { Log } from '../contracts/log.js';
import { OverflowLog } from './overflow-log.js';
import { hasLiteralAsterisk } from '../common/selector.js';
import { NotifyingFlag } from '../support/notifying-flag.js';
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

/**
 * Receives notifications of bus activity without being a listener. The `debug` option is an
 * example.
 */
export interface Observer {
  emitted?(event: Envelope): void;
  failed?(error: unknown, context: CallContext): void;
  rejected?(name: Name, reason: unknown): void;
  held?(action: TransactionAction, event: Envelope): void;
  closed?(): void;
  changed?(change: SubscriptionChange, part: Name, label: string): void;
  readonly around?: Around;
}

/** The maximum number of distinct warnings that a bus logs. Further warnings are dropped. */
const WARNING_LIMIT = 100;

/**
 * Notifies a bus's observers and logs warnings. Also sends errors that no caller awaits to
 * `onError`, or to the log if there is no `onError`.
 */
export class BusHooks {
  private readonly warned = new Set<string>();
  /** Copy-on-write, so that observers can be added or removed during iteration. */
  private observers: readonly Observer[] = [];
  readonly inUse = new NotifyingFlag();
  /** The `around` hooks of all observers, composed into a single function. */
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

  /**
   * Tells observers that a listener, wait or stream was added or removed. `subject.handler` can be
   * slow to compute, so it is read only if there is an observer.
   */
  changed(change: SubscriptionChange, part: Name, subject: { readonly handler: string }): void {
    if (!this.inUse.on) return;
    for (const observer of this.observers) observer.changed?.(change, part, subject.handler);
  }

  warnOnce(message: string): void {
    if (this.warned.has(message) || this.warned.size >= WARNING_LIMIT) return;
    this.warned.add(message);
    this.log.warn(message);
  }

  /** Warns if a newly used name or pattern has a `*` that does not act as a wildcard. */
  checkSelector(part: Name): void {
    if (!hasLiteralAsterisk(part)) return;
    this.warnOnce(
      `The selector ${quote(part)} has a "*" inside a segment, where it is no wildcard and matches ` +
        'only itself. Segments are split by ".": write "user.*", or list the names.',
    );
  }

  /** Passes a failure to `onError`, or logs the failure if there is no `onError`. Never throws. */
  report(error: unknown, context: CallContext): void {
    for (const observer of this.observers) observer.failed?.(error, context);
    if (this.onError === undefined) return this.logFailure(error, context);
    this.runGuarded(
      () => this.onError?.(error, context),
      (secondError) => {
        this.logFailure(error, context);
        // Rethrowing the error is how an `onError` keeps the default log.
        if (secondError === error) return;
        this.logFailure(secondError, { event: context.event, handler: 'onError' });
      },
    );
  }

  /** Runs a user's hook, and passes any exception or rejection to `onFailure`. */
  runGuarded(hook: () => unknown, onFailure: (error: unknown) => void): void {
    try {
      const result = hook();
      if (isThenable(result)) Promise.resolve(result).catch(onFailure);
    } catch (error) {
      onFailure(error);
    }
  }

  private logFailure(error: unknown, { event, handler, events }: CallContext): void {
    // Rate-limit the logging of `BufferOverflowError`. The failure of a whole batch is always
    // logged, because it affects several events.
    if (error instanceof BufferOverflowError && !events && this.overflowLog.suppresses(handler))
      return;
    const batch = events ? ` in a batch of ${events.length}` : '';
    const heading = `${escapeText(handler)} failed on ${quote(event.name)}${batch}`;
    this.runGuarded(() => this.logError(`${heading}: ${describeFailure(error)}`), noop);
  }

  private logError(message: string): void {
    // Errors from the logger itself are ignored, because there is nowhere left to report them.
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
