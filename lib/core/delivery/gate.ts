import type { Args, Delivery, Name } from '../envelope.js';

/** An event, as its calls see it. */
export interface CalledEvent {
  readonly name: Name;
  readonly args: Args;
  readonly delivery?: Delivery | undefined;
  /** The groups of which a member has been chosen for it. */
  servedGroups?: string[];
  /** Set in a transaction. Runs `start` once that has committed, and never if it does not. */
  readonly afterCommit?: (start: () => void) => void;
}

/** What a gate is told of the call that it admits. */
export interface GatedCall {
  readonly event: CalledEvent;
  readonly handler: string;
}

/**
 * Decides when the calls of one subscription run. `pass` returns what `invoke` does, or a promise of
 * that. The dispatcher treats that promise as the listener's own, so a call that waits at a gate
 * counts for `idle` and shutdown, and its failure follows the error rule.
 */
export interface Gate {
  pass(call: GatedCall, invoke: () => unknown): unknown;
}
