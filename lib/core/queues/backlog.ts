import { BufferOverflowError } from '../common/errors.js';
import { escapeText, quote } from '../support/text.js';
import { type FlowSettings, hasQueue, hasWindow } from '../contracts/flow-settings.js';
import type { FlowControlledCall } from './flow-controlled-call.js';

export const DEFAULT_MAX_QUEUED = 10_000;

/** Implements `maxQueued`: counts the events waiting for one handler, across all keys. */
export class Backlog {
  private size = 0;
  /**
   * For each transaction commit, whether the backlog had room for the commit's first event. If so,
   * all events of that commit are accepted, even beyond the limit.
   */
  private readonly hadRoom = new WeakMap<object, boolean>();

  /**
   * @param reserve How many extra events are allowed beyond `limit` while blocked `emitAsync` or
   * `emitSerial` calls keep the backlog full. Leaves room for a plain `emit`, which cannot wait.
   */
  constructor(
    private readonly limit: number,
    private readonly reserve = 0,
  ) {}

  get hasReserveLeft(): boolean {
    return this.size < this.limit + this.reserve;
  }

  /** Whether `add` would succeed. */
  accepts({ call, commit }: FlowControlledCall): boolean {
    // A transport with backpressure pauses reading, so events from the transport never overflow.
    if (call.event.hasTransportBackpressure) return true;
    const hasRoom = this.size < this.limit;
    if (commit === undefined) return hasRoom;
    if (!this.hadRoom.has(commit)) this.hadRoom.set(commit, hasRoom);
    return hasRoom || this.hadRoom.get(commit)!;
  }

  /** Counts a waiting event, or throws `BufferOverflowError`. */
  add(flowCall: FlowControlledCall): void {
    if (!this.accepts(flowCall)) throw this.overflowError(flowCall);
    this.addUnchecked(flowCall);
  }

  /** Counts a waiting event, even beyond the limit. */
  addUnchecked(flowCall: FlowControlledCall): void {
    const { call, settings } = flowCall;
    if (call.event.hasTransportBackpressure) {
      // Count an event from a transport only if the listener uses `debounce` or `batch` and the
      // backlog has room. The transport then keeps reading without waiting for the call. Any other
      // event is limited by the transport, which pauses reading while too many calls are pending.
      flowCall.isBuffered = hasWindow(settings) && this.size < this.limit;
      if (!flowCall.isBuffered) return;
    }
    flowCall.backlogCount++;
    this.size++;
  }

  /** Stops counting a call's events towards `maxQueued`. A second removal has no effect. */
  remove(flowCall: FlowControlledCall): void {
    this.size -= flowCall.backlogCount;
    flowCall.backlogCount = 0;
  }

  /**
   * Moves the event count of `from` to `to`, when the two calls are merged by a batch or a
   * debounce.
   */
  transfer(from: FlowControlledCall, to: FlowControlledCall): void {
    to.backlogCount += from.backlogCount;
    from.backlogCount = 0;
  }

  overflowError({ call, settings }: FlowControlledCall): BufferOverflowError {
    return new BufferOverflowError(
      `${escapeText(call.handler)} cannot take ${quote(call.event.name)}: ${this.limit} events are ` +
        `already waiting for it. ${overflowAdvice(settings)}`,
    );
  }
}

function overflowAdvice(settings: FlowSettings): string {
  if (settings.batch !== undefined) {
    return 'Use "await emitAsync()", which waits for room, or raise "maxQueued" or "batch.size".';
  }
  if (settings.debounce !== undefined) {
    return 'The window of each key counts as one event. Raise "maxQueued", or use fewer keys.';
  }
  if (!hasQueue(settings)) {
    return 'Those events wait for a retry. Raise "maxQueued", or lower "retry.attempts".';
  }
  // Do not suggest raising "concurrency" here, because that would break the ordering within a key.
  return settings.key !== undefined && (settings.concurrency ?? 1) === 1
    ? 'Each key runs one call at a time. Raise "maxQueued", or slow the source down.'
    : 'Raise its "concurrency" or "maxQueued", or slow the source down.';
}
