import type { Args } from '../envelope.js';
import { InvalidArgumentError } from '../errors.js';
import { BOOLEAN, COUNT_OR_INFINITY, FUNCTION, type Rules, SIGNAL, TEXT } from '../option-rules.js';
import type { Name } from '../selector.js';
import type { Link } from '../support/linked-list.js';
import { isThenable, noop } from '../support/values.js';

export type Listener = (...args: unknown[]) => unknown;

export interface SubscriptionOptions {
  readonly priority?: number;
  readonly times?: number;
  readonly filter?: Listener;
  readonly envelope?: boolean;
  readonly defer?: boolean;
  readonly group?: string;
  readonly signal?: AbortSignal;
}

/** The options that `on` and `@OnEvent` share. */
export const HANDLER_RULES: Rules = {
  priority: {
    expected: 'a number',
    test: (value) => typeof value === 'number' && !Number.isNaN(value),
  },
  times: COUNT_OR_INFINITY,
  filter: FUNCTION,
  envelope: BOOLEAN,
  defer: BOOLEAN,
  group: TEXT,
};

export const LISTENER_RULES: Rules = { ...HANDLER_RULES, signal: SIGNAL };

/** One call of `on`: a listener, its options, and its places in the listener table. */
export class Subscription {
  /** No option changes whether or how it is called, so the dispatcher calls `listener` directly. */
  readonly plain: boolean;
  readonly priority: number;
  /** Calls left before it unsubscribes. */
  remaining: number;
  /** Its position among all subscriptions, which breaks ties in priority. */
  order = 0;
  /** When it last had its group's turn. */
  lastTurn = 0;
  /** Its place in the table under each of its parts, and how many of them it still has. */
  readonly links: Link<Subscription>[];
  linked = 0;
  /** Called when its last part is removed. */
  onRemoved: () => void = noop;

  constructor(
    readonly parts: readonly Name[],
    readonly listener: Listener,
    readonly options: SubscriptionOptions,
    private readonly label?: string,
  ) {
    this.links = new Array<Link<Subscription>>(parts.length);
    this.priority = options.priority ?? 0;
    this.remaining = options.times ?? Infinity;
    this.plain =
      this.remaining === Infinity &&
      !options.filter &&
      !options.envelope &&
      !options.defer &&
      !options.group;
  }

  /** `Class.method`, or the function's name. Reading that is slow, so it is not done up front. */
  get handler(): string {
    return this.label ?? (this.listener.name || 'anonymous listener');
  }

  /** Its place under a name or pattern, if it is still there. */
  linkOf(part: Name): Link<Subscription> | undefined {
    const link = this.links[this.parts.indexOf(part)];
    return link?.list && link;
  }

  /** Asks the `filter`, if there is one. */
  accepts(args: Args): boolean {
    const { filter } = this.options;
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
