import { BufferOverflowError } from '../errors.js';
import { escapeText, quote } from '../support/text.js';
import { type FlowSettings, merges } from './settings.js';
import type { Passage } from './stage.js';

/** `maxQueued`: how many events wait for one handler, in all its queues and windows. */
export class Backlog {
  private size = 0;
  private readonly limit: number;
  private readonly hasWindows: boolean;

  constructor(settings: FlowSettings) {
    this.limit = settings.maxQueued ?? Math.max(10_000, settings.batch?.size ?? 0);
    this.hasWindows = merges(settings);
  }

  /** Refuses only what has not been let in before. */
  add(passage: Passage): void {
    this.size += passage.weight ??= this.weigh(passage);
  }

  remove({ weight }: Passage): void {
    this.size -= weight!;
  }

  /** A transport bounds the events whose calls it waits for. A window should not hold it up for nothing. */
  private weigh({ call }: Passage): number {
    const hasRoom = this.size < this.limit;
    if (call.event.isPaced) {
      call.isBuffered = hasRoom && this.hasWindows;
      return call.isBuffered ? 1 : 0;
    }
    if (hasRoom) return 1;
    throw new BufferOverflowError(
      `${escapeText(call.handler)} cannot take ${quote(call.event.name)}: ${this.limit} events are ` +
        'already waiting for it. Raise its "concurrency" or "maxQueued", or slow the source down.',
    );
  }
}
