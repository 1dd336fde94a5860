import type { Name } from '../common/envelope.js';
import { EventCycleError } from '../common/errors.js';
import { joinTruncated, quote } from '../support/text.js';

const MAX_DEPTH = 100;

/** Names are noted only from this depth on, so that an ordinary emit just counts. */
const RECORD_FROM_DEPTH = 8;

/** A cycle through ever new names cannot be cut by name. After this many refusals, all stop. */
const MAX_REFUSALS = 1000;

/** Ends events that emit each other synchronously, with one error and before the stack does. */
export class CycleGuard {
  /** How many emits are on the stack. Whoever calls `enter` decrements it. */
  depth = 0;
  /** From this depth `enter` takes a closer look: always, once a cycle is being unwound. */
  private inspectFromDepth = RECORD_FROM_DEPTH;
  private nestedNames: Name[] = [];
  private detected: { error: EventCycleError; names: Set<Name>; refusals: number } | undefined;
  private readonly reported = new WeakSet<EventCycleError>();

  enter(name: Name): void {
    if (this.depth >= this.inspectFromDepth) this.inspect(name);
    this.depth++;
  }

  /** One cycle fails many listeners on its way out. True for all reports of it but the first. */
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
    // While the stack unwinds, the cycle's events stay refused, or a listener that emits twice
    // would start it again at every level.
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
