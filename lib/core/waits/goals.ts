import type { Envelope, Name } from '../common/envelope.js';
import { check, COUNT } from '../common/option-rules.js';
import { covers, listParts, parseSelector } from '../common/selector.js';
import { quoteAll } from '../support/text.js';

/** What a wait is after. This is all that the wait methods differ in. */
export interface WaitGoal {
  readonly parts: readonly Name[];
  readonly reached: boolean;
  wants(name: Name): boolean;
  /** Remembered events come newest first, and before any new one. */
  add(event: Envelope, remembered: boolean): void;
  result(present: (event: Envelope) => unknown): unknown;
  /** What has not come, for a message. */
  missing(): string;
}

/** `waitForMany` or, with no count, `waitFor` and `waitForAny`. */
class Next implements WaitGoal {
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

/** `waitForAll`. */
class All implements WaitGoal {
  private readonly events = new Map<Name, Envelope>();

  /** @param asked The names in the caller's order, repeats included. */
  constructor(
    readonly parts: readonly Name[],
    private readonly asked: readonly Name[],
  ) {}

  get reached(): boolean {
    return this.events.size === this.parts.length;
  }

  wants(name: Name): boolean {
    return this.open().some((part) => covers(part, name));
  }

  add(event: Envelope): void {
    for (const part of this.open()) if (covers(part, event.name)) this.events.set(part, event);
  }

  result(present: (event: Envelope) => unknown): unknown {
    return this.asked.map((part) => present(this.events.get(part)!));
  }

  missing(): string {
    return quoteAll(this.open(), ' and ');
  }

  private open(): Name[] {
    return this.parts.filter((part) => !this.events.has(part));
  }
}

// Each wait method's arguments as a goal. Made late, so that a bad argument rejects the wait.

export function first(selector: unknown, argument?: string): () => WaitGoal {
  return () => new Next(parseSelector(selector, argument));
}

export function all(names: unknown): () => WaitGoal {
  return () => new All(parseSelector(names, 'names'), listParts(names, 'names'));
}

export function many(selector: unknown, count: number): () => WaitGoal {
  return () => {
    check(count, COUNT, '"count"');
    return new Next(parseSelector(selector), count);
  };
}
