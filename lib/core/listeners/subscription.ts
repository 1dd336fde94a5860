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

/** What a handler has that a listener has not. */
export interface HandlerMethod {
  /** `Class.method`. */
  readonly label: string;
  /** If given, calling `listener` is the same as calling this method of it. */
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
  /** It passes on the events that these names or patterns select. */
  readonly except?: readonly Name[];
  /** It listens on a supplied emitter, so the bus awaits it but does not wrap it. */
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

/** The options that have no say in how `emit` calls. Any other, a new one too, rules out the short way. */
const PLAIN_OPTIONS = new Set(['priority', 'signal', 'afterCommit', 'suppressErrors']);

function isPlain(options: SubscriptionOptions): boolean {
  for (const key in options) {
    if (options[key as keyof SubscriptionOptions] && !PLAIN_OPTIONS.has(key)) return false;
  }
  return true;
}

/** One call of `on`: a listener with its selector and options. */
export class Subscription {
  /** No option changes whether or how it is called, so the dispatcher calls `listener` directly. */
  readonly isPlain: boolean;
  readonly afterCommit: boolean;
  readonly priority: number;
  readonly instance: Record<Name, Listener> | undefined;
  readonly method: Name;
  /** Calls left before it unsubscribes. */
  remaining: number;
  /** How many of those a gate has set aside for calls that it has yet to make. */
  private reserved = 0;
  /** Its position among all subscriptions, which breaks ties in priority. */
  order = 0;
  /** When it last had its group's turn. */
  lastTurn = 0;
  /** How many of its parts it is still under. */
  activePartCount = 0;
  /** Called when its last part is removed. */
  onRemoved: () => void = noop;
  /** Where it is subscribed. */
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

  /** `Class.method`, or the function's name. Reading that is slow, so it is not done up front. */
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
    if (--this.remaining === 0) this.table.remove(this);
  }

  /** Asks the `filter`, if there is one. */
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
