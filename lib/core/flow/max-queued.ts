import { BufferOverflowError } from '../errors.js';
import { escapeText, quote } from '../support/text.js';
import type { Passage } from './stage.js';

/** `maxQueued`: how many events wait for one handler, in all its queues and windows. */
export class Backlog {
  private size = 0;

  constructor(private readonly limit = 10_000) {}

  /** Refuses only what has not been let in before. A transport bounds its own events. */
  add(passage: Passage): void {
    const { call } = passage;
    if (passage.weight === undefined && !call.event.isPaced && this.size >= this.limit) {
      throw new BufferOverflowError(
        `${escapeText(call.handler)} cannot take ${quote(call.event.name)}: ${this.limit} events are ` +
          'already waiting for it. Raise its "concurrency" or "maxQueued", or slow the source down.',
      );
    }
    this.size += passage.weight ??= call.event.isPaced ? 0 : 1;
  }

  remove({ weight }: Passage): void {
    this.size -= weight!;
  }
}
