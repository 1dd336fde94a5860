import type { DispatchedEvent, FlowControl } from '../contracts/flow-control.js';
import type { Name } from '../common/envelope.js';
import { InvalidArgumentError } from '../common/errors.js';
import { FLOW_OPTIONS, type FlowSettings } from '../contracts/flow-settings.js';
import {
  BOOLEAN,
  COUNT_OR_INFINITY,
  FUNCTION,
  type ValidationRules,
  SIGNAL,
  TEXT,
} from '../common/option-rules.js';
import { coversAny } from '../common/selector.js';
import { isThenable, noop } from '../support/values.js';

export type Listener = (...args: unknown[]) => unknown;

/**
 * Identifies the method behind an `@OnEvent` handler. Listeners added with `on` have no such
 * record.
 */
export interface HandlerMethod {
  /** The handler's name in logs and errors, in the form `Class.method`. */
  readonly label: string;
  /** If set, `instance[method](...)` is equivalent to calling the subscription's `listener`. */
  readonly instance?: Record<Name, Listener>;
  readonly method?: Name;
}

export interface SubscriptionOptions extends FlowSettings {
  readonly priority?: number;
  readonly times?: number;
  readonly filter?: Listener;
  readonly envelope?: boolean;
  readonly group?: string;
  readonly afterCommit?: boolean;
  readonly suppressErrors?: boolean | undefined;
  readonly signal?: AbortSignal;
  /** The listener skips events that match any of these names or patterns. */
  readonly except?: readonly Name[];
  /**
   * True for a listener registered directly on a user-supplied emitter. The bus awaits such a
   * listener, but does not run it inside `around` hooks.
   */
  readonly isForeign?: boolean;
}

/** The options that `on` and `@OnEvent` share. */
export const HANDLER_RULES: ValidationRules = {
  priority: {
    expected: 'a number',
    test: (value) => typeof value === 'number' && !Number.isNaN(value),
  },
  times: COUNT_OR_INFINITY,
  filter: FUNCTION,
  envelope: BOOLEAN,
  ...FLOW_OPTIONS,
  group: TEXT,
  afterCommit: BOOLEAN,
  suppressErrors: BOOLEAN,
};

export const LISTENER_RULES: ValidationRules = { ...HANDLER_RULES, signal: SIGNAL };

/**
 * The options that do not affect how `emit` calls a listener. Any other option, including any added
 * in future, disables the fast path.
 */
const PLAIN_OPTIONS = new Set(['priority', 'signal', 'afterCommit', 'suppressErrors']);

function isPlain(options: SubscriptionOptions): boolean {
  for (const key in options) {
    if (options[key as keyof SubscriptionOptions] && !PLAIN_OPTIONS.has(key)) return false;
  }
  return true;
}

/** A registered listener, together with its selector and options. */
export class Subscription {
  /**
   * True if no option affects whether or how the listener is called, so the dispatcher can call
   * `listener` directly.
   */
  readonly isPlain: boolean;
  readonly afterCommit: boolean;
  readonly priority: number;
  readonly instance: Record<Name, Listener> | undefined;
  readonly method: Name;
  /** How many more calls the `times` option allows before the listener is unsubscribed. */
  remaining: number;
  /**
   * How many of the `remaining` calls are reserved for debounced or batched calls that have not
   * started yet.
   */
  private reserved = 0;
  /** The registration order, which breaks ties between subscriptions of equal priority. */
  order = 0;
  /**
   * The value of `GroupBalancer`'s counter when this group member was last given an event. The
   * member with the lowest value is tried first for the next event.
   */
  lastTurn = 0;
  /** The number of names and patterns under which this subscription is still registered. */
  activePartCount = 0;
  /** Called when the subscription has been removed from its last name or pattern. */
  onRemoved: () => void = noop;
  /** The listener table that holds this subscription. */
  declare table: { remove(subscription: Subscription): void };

  constructor(
    readonly parts: readonly Name[],
    readonly listener: Listener,
    readonly options: SubscriptionOptions,
    private readonly declared?: HandlerMethod,
    readonly flowControl?: FlowControl,
  ) {
    this.instance = declared?.instance;
    this.method = declared?.method ?? '';
    this.priority = options.priority ?? 0;
    this.remaining = options.times ?? Infinity;
    this.isPlain = flowControl === undefined && isPlain(options);
    this.afterCommit = options.afterCommit === true || flowControl?.waitsForCommit === true;
  }

  /**
   * The name for logs and errors: `Class.method`, or the function's name. Computed on demand,
   * because reading a function's `name` is slow.
   */
  get handler(): string {
    return this.declared?.label ?? labelOf(this.listener);
  }

  reserveCall(): boolean {
    if (this.reserved === this.remaining) return false;
    this.reserved++;
    return true;
  }

  consumeReservedCall(): void {
    this.reserved--;
    this.remaining--;
    if (this.remaining === 0) this.table.remove(this);
  }

  /**
   * Whether the event passes the `except` and `filter` options. Throws if `filter` returns a
   * promise.
   */
  accepts({ name, args }: DispatchedEvent): boolean {
    const { filter, except } = this.options;
    if (except !== undefined && coversAny(except, name)) return false;
    if (filter === undefined) return true;
    const verdict = filter(...args);
    if (!isThenable(verdict)) return Boolean(verdict);
    verdict.then(noop, noop);
    throw new InvalidArgumentError(
      'The "filter" of a listener must be synchronous, but returned a promise. ' +
        'Make the check inside the listener.',
    );
  }
}

export function labelOf(listener: Listener): string {
  return listener.name || 'anonymous listener';
}

export function byCallingOrder(a: Subscription, b: Subscription): number {
  return b.priority - a.priority || a.order - b.order;
}
