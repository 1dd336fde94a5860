import type { Envelope, Name } from '../common/envelope.js';
import { check, COUNT } from '../common/option-rules.js';
import { covers, listParts, parseSelector } from '../common/selector.js';
import { quoteAll } from '../support/text.js';

/** Decides which events complete a wait. The wait methods differ only in their goal. */
export interface WaitGoal {
  readonly parts: readonly Name[];
  readonly reached: boolean;
  wants(name: Name): boolean;
  /**
   * Records an event. `remembered` is true for an event that was emitted before the wait began.
   * Such events are added newest first, and before any new event.
   */
  add(event: Envelope, remembered: boolean): void;
  result(present: (event: Envelope) => unknown): unknown;
  /** Describes the events that have not arrived yet, for an error message. */
  missing(): string;
}

/** The goal of `waitForMany` or, without a count, of `waitFor` and `waitForAny`. */
class EventCountGoal implements WaitGoal {
  reached = false;
  private events: Envelope[] | undefined = undefined;

  constructor(
    readonly parts: readonly Name[],
    private readonly count?: number,
  ) {}

  wants(): boolean {
    return !this.reached;
  }

  add(event: Envelope, remembered: boolean): void {
    if (this.events === undefined) this.events = [event];
    else if (remembered) this.events.unshift(event);
    else this.events.push(event);
    this.reached = this.events.length === (this.count ?? 1);
  }

  result(present: (event: Envelope) => unknown): unknown {
    return this.count === undefined ? present(this.events![0]!) : this.events!.map(present);
  }

  missing(): string {
    const { count, events = [] } = this;
    const names = quoteAll(this.parts, ' or ');
    return count === undefined ? names : `${count - events.length} more of ${count} ${names}`;
  }
}

/** The goal of `waitForAll`: one event for each name or pattern. */
class AllEventsGoal implements WaitGoal {
  private readonly events = new Map<Name, Envelope>();

  /** @param requestedOrder The names in the caller's order, including duplicates. */
  constructor(
    readonly parts: readonly Name[],
    private readonly requestedOrder: readonly Name[],
  ) {}

  get reached(): boolean {
    return this.events.size === this.parts.length;
  }

  wants(name: Name): boolean {
    return this.missingParts().some((part) => covers(part, name));
  }

  add(event: Envelope): void {
    for (const part of this.missingParts())
      if (covers(part, event.name)) this.events.set(part, event);
  }

  result(present: (event: Envelope) => unknown): unknown {
    return this.requestedOrder.map((part) => present(this.events.get(part)!));
  }

  missing(): string {
    return quoteAll(this.missingParts(), ' and ');
  }

  private missingParts(): Name[] {
    return this.parts.filter((part) => !this.events.has(part));
  }
}

// These functions turn a wait method's arguments into a goal. They return a factory, so that a bad
// argument rejects the wait's promise instead of throwing.

export function first(selector: unknown, argument?: string): () => WaitGoal {
  return () => new EventCountGoal(parseSelector(selector, argument));
}

export function allEventsGoal(names: unknown): () => WaitGoal {
  return () => new AllEventsGoal(parseSelector(names, 'names'), listParts(names, 'names'));
}

export function manyEventsGoal(selector: unknown, count: number): () => WaitGoal {
  return () => {
    check(count, COUNT, '"count"');
    return new EventCountGoal(parseSelector(selector), count);
  };
}
