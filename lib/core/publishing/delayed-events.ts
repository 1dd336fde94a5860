import { BufferOverflowError, BusClosedError } from '../common/errors.js';
import type { OutgoingEvent } from '../contracts/outbox.js';
import { onTimeout, type Schedule } from '../support/cancellation.js';
import { quote } from '../support/text.js';

const MAX_DELAYED_EVENTS = 100_000;

/** A timer that obeys a test's fake timers, and that does not keep the process alive. */
const unrefTimer: Schedule = (callback, delay) => {
  const timer = setTimeout(callback, delay);
  (timer as { unref?(): void }).unref?.();
  return () => clearTimeout(timer);
};

/** Implements `publishWith({ delay })` for a bus without a transport, with one timer per event. */
export class DelayedEvents {
  /** Each waiting event, with the function that stops its timer. */
  private readonly timers = new Map<OutgoingEvent, () => void>();

  constructor(private readonly report: (error: unknown, event: OutgoingEvent) => void) {}

  add(event: OutgoingEvent, deliver: () => void): void {
    if (this.timers.size >= MAX_DELAYED_EVENTS) {
      throw new BufferOverflowError(
        `Cannot publish ${quote(event.name)}: ${MAX_DELAYED_EVENTS} delayed events are already ` +
          'waiting in memory. Use postgresOutbox(), which stores them.',
      );
    }
    const onDue = (): void => {
      this.timers.delete(event);
      deliver();
    };
    this.timers.set(event, onTimeout(event.delay, onDue, unrefTimer));
  }

  /** Cancels the events that are not due yet, and reports each to `onError`. */
  dropAll(): void {
    for (const [event, stopTimer] of this.timers) {
      this.timers.delete(event);
      stopTimer();
      const error = new BusClosedError(
        `The delayed event ${quote(event.name)} is dropped: the bus closed before it was due. ` +
          'Use postgresOutbox() for delays that must survive a restart.',
      );
      this.report(error, event);
    }
  }
}
