import type { Name } from '../common/envelope.js';
import { EventCycleError } from '../common/errors.js';
import { joinTruncated, quote } from '../support/text.js';

const MAX_DEPTH = 100;

/** Names are noted only from this depth on, so that an ordinary emit just counts. */
const TRAIL_FROM = 8;

/** A cycle through ever new names cannot be cut by name. After this many refusals, all stop. */
const MAX_REFUSALS = 1000;

/** Ends events that emit each other synchronously, with one error and before the stack does. */
export class CycleGuard {
  /** How many emits are on the stack. Whoever calls `enter` decrements it. */
  depth = 0;
  /** From this depth `enter` takes a closer look: always, once a cycle is being unwound. */
  private watchFrom = TRAIL_FROM;
  private trail: Name[] = [];
  private tripped: { error: EventCycleError; names: Set<Name>; refusals: number } | undefined;
  private readonly reported = new WeakSet<EventCycleError>();

  enter(name: Name): void {
    if (this.depth >= this.watchFrom) this.inspect(name);
    this.depth++;
  }

  /** One cycle fails many listeners on its way out. True for all reports of it but the first. */
  isRepeat(error: unknown): boolean {
    if (!(error instanceof EventCycleError)) return false;
    if (this.reported.has(error)) return true;
    this.reported.add(error);
    return false;
  }

  private inspect(name: Name): void {
    if (this.depth === 0) {
      this.tripped = undefined;
      this.watchFrom = TRAIL_FROM;
      this.trail = [];
      return;
    }
    if (this.depth >= TRAIL_FROM) this.trail[this.depth - TRAIL_FROM] = name;
    const tooDeep = this.depth >= MAX_DEPTH;
    if (tooDeep && this.tripped === undefined) this.trip();
    const { tripped } = this;
    // While the stack unwinds, the cycle's events stay refused, or a listener that emits twice
    // would start it again at every level.
    if (tripped && (tooDeep || tripped.names.has(name) || tripped.refusals > MAX_REFUSALS)) {
      tripped.refusals++;
      throw tripped.error;
    }
  }

  private trip(): void {
    const { trail } = this;
    const end = trail.findIndex((name, index) => trail.indexOf(name) < index);
    const cycle = end < 0 ? trail : trail.slice(trail.indexOf(trail[end]!), end + 1);
    const error = new EventCycleError(
      `Events emitted each other ${MAX_DEPTH} levels deep: ${joinTruncated(cycle.map(quote), 12, ' -> ')}. ` +
        'Break the cycle, or give one of its listeners "defer: true" and a condition that ends it.',
    );
    this.tripped = { error, names: new Set(cycle), refusals: 0 };
    this.watchFrom = 0;
  }
}
