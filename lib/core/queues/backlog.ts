import { BufferOverflowError } from '../common/errors.js';
import { escapeText, quote } from '../support/text.js';
import { type FlowSettings, hasQueue, hasWindow } from '../contracts/flow-settings.js';
import type { FlowCall } from './flow-call.js';

export const DEFAULT_MAX_QUEUED = 10_000;

/** `maxQueued`: counts the events that wait for one handler, over all its keys. */
export class Backlog {
  private size = 0;
  /** For each commit, whether the backlog had room when the commit's first event arrived. */
  private readonly hadRoom = new WeakMap<object, boolean>();

  /** @param reserve How many more events may get in while a backpressured source keeps it full. */
  constructor(
    private readonly limit: number,
    private readonly reserve = 0,
  ) {}

  get hasReserveLeft(): boolean {
    return this.size < this.limit + this.reserve;
  }

  /** Whether `add` would succeed. */
  accepts({ call, commit }: FlowCall): boolean {
    // A transport stops reading instead, so its events never overflow.
    if (call.event.hasTransportBackpressure) return true;
    const hasRoom = this.size < this.limit;
    if (commit === undefined) return hasRoom;
    if (!this.hadRoom.has(commit)) this.hadRoom.set(commit, hasRoom);
    return hasRoom || this.hadRoom.get(commit)!;
  }

  /** Counts a waiting event, or throws `BufferOverflowError`. */
  add(flowCall: FlowCall): void {
    if (!this.accepts(flowCall)) throw this.overflowError(flowCall);
    this.addUnchecked(flowCall);
  }

  /** Counts a waiting event, even beyond the limit. */
  addUnchecked(flowCall: FlowCall): void {
    const { call, settings } = flowCall;
    if (call.event.hasTransportBackpressure) {
      // A transport's event is bounded either here or by the transport, which stops reading while too
      // many calls are pending. Events in windows are counted here, so that reading can go on.
      flowCall.isBuffered = hasWindow(settings) && this.size < this.limit;
      if (!flowCall.isBuffered) return;
    }
    flowCall.backlogCount++;
    this.size++;
  }

  /** Stops counting the events of a call. Does nothing the second time. */
  remove(flowCall: FlowCall): void {
    this.size -= flowCall.backlogCount;
    flowCall.backlogCount = 0;
  }

  /** Counts the events of one call towards another call, which has absorbed it. */
  transfer(from: FlowCall, to: FlowCall): void {
    to.backlogCount += from.backlogCount;
    from.backlogCount = 0;
  }

  overflowError({ call, settings }: FlowCall): BufferOverflowError {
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
  // More concurrency would end the order of a key.
  return settings.key !== undefined && (settings.concurrency ?? 1) === 1
    ? 'Each key runs one call at a time. Raise "maxQueued", or slow the source down.'
    : 'Raise its "concurrency" or "maxQueued", or slow the source down.';
}
