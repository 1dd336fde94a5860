import type { Name } from '../common/envelope.js';
import { EventCycleError } from '../common/errors.js';
import { joinTruncated, quote } from '../support/text.js';

const MAX_DEPTH = 100;

/**
 * Event names are recorded only from this nesting depth on, so an ordinary emit only increments a
 * counter.
 */
const RECORD_FROM_DEPTH = 8;

/**
 * After this many emits have been refused for one cycle, every nested emit is refused, whatever its
 * name. This stops a cycle that keeps generating new event names.
 */
const MAX_REFUSALS = 1000;

/**
 * Detects events that emit each other in an endless synchronous loop, and stops the loop with a
 * single `EventCycleError` before the stack overflows.
 */
export class CycleGuard {
  /**
   * The number of emits on the call stack. The caller of `enter` must decrement this when the emit
   * returns.
   */
  depth = 0;
  /** The depth from which `enter` checks for a cycle. Zero while a detected cycle is unwinding. */
  private inspectFromDepth = RECORD_FROM_DEPTH;
  private nestedNames: Name[] = [];
  private detected: { error: EventCycleError; names: Set<Name>; refusals: number } | undefined;
  private readonly reported = new WeakSet<EventCycleError>();

  enter(name: Name): void {
    if (this.depth >= this.inspectFromDepth) this.inspect(name);
    this.depth++;
  }

  /**
   * Returns `true` if this cycle error has been seen before, and remembers the error otherwise. One
   * cycle fails many listeners as the stack unwinds, but is reported only once.
   */
  isAlreadyReported(error: unknown): boolean {
    if (!(error instanceof EventCycleError)) return false;
    if (this.reported.has(error)) return true;
    this.reported.add(error);
    return false;
  }

  private inspect(name: Name): void {
    if (this.depth === 0) {
      this.detected = undefined;
      this.inspectFromDepth = RECORD_FROM_DEPTH;
      this.nestedNames = [];
      return;
    }
    if (this.depth >= RECORD_FROM_DEPTH) this.nestedNames[this.depth - RECORD_FROM_DEPTH] = name;
    const tooDeep = this.depth >= MAX_DEPTH;
    if (tooDeep && this.detected === undefined) this.recordCycle();
    const { detected } = this;
    // Keep throwing for the cycle's events until the outermost emit has returned. Otherwise a
    // listener that emits twice would restart the cycle at every nesting level.
    if (detected && (tooDeep || detected.names.has(name) || detected.refusals > MAX_REFUSALS)) {
      detected.refusals++;
      throw detected.error;
    }
  }

  private recordCycle(): void {
    const { nestedNames } = this;
    const end = nestedNames.findIndex((name, index) => nestedNames.indexOf(name) < index);
    const cycle =
      end < 0 ? nestedNames : nestedNames.slice(nestedNames.indexOf(nestedNames[end]!), end + 1);
    const error = new EventCycleError(
      `Events emitted each other ${MAX_DEPTH} levels deep: ${joinTruncated(cycle.map(quote), 12, ' -> ')}. ` +
        'Break the cycle, or give one of its listeners "defer: true" and a condition that ends it.',
    );
    this.detected = { error, names: new Set(cycle), refusals: 0 };
    this.inspectFromDepth = 0;
  }
}
