import type { Envelope, Name } from '../envelope.js';
import { check, COUNT } from '../option-rules.js';
import { covers, listParts, parseSelector } from '../selector.js';
import { quoteAll } from '../support/text.js';

/** What a wait is after. This is all that the wait methods differ in. */
export interface Goal {
  readonly parts: readonly Name[];
  readonly reached: boolean;
  wants(name: Name): boolean;
  /** Remembered events come newest first, and before any new one. */
  add(event: Envelope, remembered: boolean): void;
  result(present: (event: Envelope) => unknown): unknown;
  /** What has not come, for a message. */
  missing(): string;
}

/** `waitFor` and `waitForAny`. */
class First implements Goal {
  reached = false;
  private event: Envelope | undefined = undefined;

  constructor(readonly parts: readonly Name[]) {}

  wants(): boolean {
    return !this.reached;
  }

  add(event: Envelope): void {
    this.event = event;
    this.reached = true;
  }

  result(present: (event: Envelope) => unknown): unknown {
    return present(this.event!);
  }

  missing(): string {
    return quoteAll(this.parts, ' or ');
  }
}

/** `waitForMany`. */
class Many implements Goal {
  private readonly events: Envelope[] = [];

  constructor(
    readonly parts: readonly Name[],
    private readonly count: number,
  ) {}

  get reached(): boolean {
    return this.events.length === this.count;
  }

  wants(): boolean {
    return !this.reached;
  }

  add(event: Envelope, remembered: boolean): void {
    if (remembered) this.events.unshift(event);
    else this.events.push(event);
  }

  result(present: (event: Envelope) => unknown): unknown {
    return this.events.map(present);
  }

  missing(): string {
    const left = this.count - this.events.length;
    return `${left} more of ${this.count} ${quoteAll(this.parts, ' or ')}`;
  }
}

/** `waitForAll`. */
class All implements Goal {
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

export function first(selector: unknown, argument?: string): () => Goal {
  return () => new First(parseSelector(selector, argument));
}

export function all(names: unknown): () => Goal {
  return () => new All(parseSelector(names, 'names'), listParts(names, 'names'));
}

export function many(selector: unknown, count: number): () => Goal {
  return () => {
    check(count, COUNT, '"count"');
    return new Many(parseSelector(selector), count);
  };
}
