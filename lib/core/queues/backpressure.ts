import { type ListNode, LinkedList } from '../support/linked-list.js';
import type { Backlog } from './backlog.js';
import type { HandlerQueues } from './handler-queues.js';
import type { QueueKey, FlowCall, FlowStage } from './flow-call.js';
import type { QueueWatchdog } from './queue-watchdog.js';

/**
 * Makes `emitAsync` and `emitSerial` wait while a batch handler has no room for their event.
 * Each blocked event has a caller that awaits it, so the number of callers bounds them.
 */
export class Backpressure {
  /** Oldest first. */
  private readonly blockedByKey = new Map<QueueKey, LinkedList<FlowCall>>();

  /** @param accept Puts an event in its batch. */
  constructor(
    private readonly accept: FlowStage,
    private readonly queues: HandlerQueues,
    private readonly backlog: Backlog,
    private readonly watchdog: QueueWatchdog,
  ) {}

  /** Accepts the event, blocks its emit, or throws `BufferOverflowError`. */
  pass(flowCall: FlowCall): unknown {
    if (this.hasRoomFor(flowCall)) return this.accept(flowCall);
    const emit = flowCall.call.callOfBlockedEmit?.caller;
    if (emit === undefined) return this.acceptIntoReserve(flowCall);

    const blocked = this.blockedByKey.get(flowCall.key) ?? new LinkedList<FlowCall>();
    this.blockedByKey.set(flowCall.key, blocked);
    const link = blocked.push(flowCall);
    this.watchdog.watchEmit(flowCall, {
      emit,
      resource: this.queues,
      // Room can never come free in a deadlock. Exceeding the limit ends it without losing the event.
      breakDeadlock: () => this.unblock(link, this.accept),
    });
    void this.overflowUnlessAwaited(link);
    return flowCall.wait('queue');
  }

  /** Accepts blocked events for as long as there is room. */
  acceptBlocked(): void {
    for (const key of this.blockedByKey.keys()) {
      if (!this.acceptBlockedOf(key)) return;
    }
  }

  /** Returns whether all the blocked events of the key found room. */
  acceptBlockedOf(key: QueueKey): boolean {
    const blocked = this.blockedByKey.get(key);
    while (blocked?.first !== undefined) {
      if (!this.hasRoomFor(blocked.first.value)) return false;
      this.unblock(blocked.first, this.accept);
    }
    return true;
  }

  /** An import keeps the backlog full for as long as it runs, which must not shut out other events. */
  private acceptIntoReserve(flowCall: FlowCall): unknown {
    if (this.blockedByKey.size === 0 || !this.backlog.hasReserveLeft) {
      throw this.backlog.overflowError(flowCall);
    }
    // The blocked events of the same key were emitted earlier, so they go first.
    const earlier = this.blockedByKey.get(flowCall.key);
    while (earlier?.first !== undefined) this.unblock(earlier.first, this.accept);
    return this.accept(flowCall);
  }

  private hasRoomFor(flowCall: FlowCall): boolean {
    return this.backlog.accepts(flowCall) || this.queues.hasFreeSlot(flowCall.key);
  }

  private async overflowUnlessAwaited(link: ListNode<FlowCall>): Promise<void> {
    const flowCall = link.value;
    // A promise that is returned from an async function is only subscribed to a tick later.
    await undefined;
    await undefined;
    if (flowCall.call.callOfBlockedEmit?.caller?.outcome?.promise.awaited) return;
    this.unblock(link, () => {
      throw this.backlog.overflowError(flowCall);
    });
  }

  private unblock(link: ListNode<FlowCall>, next: FlowStage): void {
    const { list: blocked, value: flowCall } = link;
    if (blocked === undefined) return;
    blocked.remove(link);
    if (blocked.size === 0) this.blockedByKey.delete(flowCall.key);
    this.watchdog.unwatchEmit(flowCall);
    // Shutdown has reported a call that it gave up, so that event must not be handled as well.
    flowCall.resume(flowCall.call.shutdownError === undefined ? next : () => undefined);
  }
}
