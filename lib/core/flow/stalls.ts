import type { Hooks } from '../hooks.js';
import { escapeText, quote } from '../support/text.js';
import type { Queue } from './slot.js';

const PATIENCE = 30_000;

/** Names a handler, once, if one of its queues stands still. One timer serves them all. */
export class Stalls {
  private waiting = 0;
  private timer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly queues: ReadonlyMap<unknown, Queue>,
    private readonly hooks: Hooks,
  ) {}

  /** A call is about to wait in a queue. */
  joined(queue: Queue): void {
    if (queue.waiting.size === 0) queue.movedAt = Date.now();
    if (this.waiting++ === 0) this.lookIn(PATIENCE);
  }

  left(queue: Queue): void {
    if (queue.waiting.size > 0) queue.movedAt = Date.now();
    if (--this.waiting === 0) clearTimeout(this.timer);
  }

  private lookIn(delay: number): void {
    this.timer = setTimeout(() => this.look(), delay);
    // A warning must not keep the process alive.
    (this.timer as { unref?(): void }).unref?.();
  }

  private look(): void {
    const busy = [...this.queues.values()].filter(
      ({ waiting: { last } }) => last !== undefined && !last.value.passage.call.givenUpWith,
    );
    // Shutdown has given them up, or a test has swapped the timers so that this one could not be stopped.
    if (busy.length === 0) return;
    const oldest = busy.reduce((a, b) => (b.movedAt < a.movedAt ? b : a));
    const left = oldest.movedAt + PATIENCE - Date.now();
    if (left > 0) return this.lookIn(Math.max(left, 1000));
    const { handler, event } = oldest.running.first!.value.passage.call;
    this.hooks.warnOnce(
      `A queue of ${escapeText(handler)} has not moved for ${PATIENCE / 1000} s, behind a call on ` +
        `${quote(event.name)}. Give it a "timeout", and end its work when "envelope.signal" aborts.`,
    );
  }
}
