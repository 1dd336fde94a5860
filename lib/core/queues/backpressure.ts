import { type ListNode, LinkedList } from '../support/linked-list.js';
import type { Backlog } from './backlog.js';
import type { HandlerQueues } from './handler-queues.js';
import type { QueueKey, FlowControlledCall, FlowStage } from './flow-controlled-call.js';
import type { QueueWatchdog } from './queue-watchdog.js';

/**
 * Makes `emitAsync` and `emitSerial` wait while a batch handler's backlog is full. Every blocked
 * event has a caller awaiting it, so the number of callers limits the number of blocked events.
 */
export class Backpressure {
  /** The blocked calls of each key, oldest first. */
  private readonly blockedByKey = new Map<QueueKey, LinkedList<FlowControlledCall>>();

  /** @param accept Puts an event in its batch. */
  constructor(
    private readonly accept: FlowStage,
    private readonly queues: HandlerQueues,
    private readonly backlog: Backlog,
    private readonly watchdog: QueueWatchdog,
  ) {}

  /** Accepts the event, blocks its emit, or throws `BufferOverflowError`. */
  pass(flowCall: FlowControlledCall): unknown {
    if (this.hasRoomFor(flowCall)) return this.accept(flowCall);
    const emit = flowCall.call.callOfBlockedEmit?.caller;
    if (emit === undefined) return this.acceptIntoReserve(flowCall);

    const blocked = this.blockedByKey.get(flowCall.key) ?? new LinkedList<FlowControlledCall>();
    this.blockedByKey.set(flowCall.key, blocked);
    const link = blocked.push(flowCall);
    this.watchdog.watchEmit(flowCall, {
      emit,
      resource: this.queues,
      // In a deadlock the backlog never drains. Accepting the event beyond the limit breaks the
      // deadlock without losing the event.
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

  /** Accepts one key's blocked events while there is room. Returns whether all were accepted. */
  acceptBlockedOf(key: QueueKey): boolean {
    const blocked = this.blockedByKey.get(key);
    while (blocked?.first !== undefined) {
      if (!this.hasRoomFor(blocked.first.value)) return false;
      this.unblock(blocked.first, this.accept);
    }
    return true;
  }

  /**
   * Handles an event whose emit cannot wait, such as a plain `emit`, when the backlog is full. If
   * other emits are blocked, accepts the event into the backlog's reserve (extra room beyond the
   * limit), so that a loop of `await emitAsync()` cannot crowd out all other events. Throws
   * `BufferOverflowError` if no emit is blocked or the reserve is used up.
   */
  private acceptIntoReserve(flowCall: FlowControlledCall): unknown {
    if (this.blockedByKey.size === 0 || !this.backlog.hasReserveLeft) {
      throw this.backlog.overflowError(flowCall);
    }
    // The blocked events of the same key were emitted earlier, so they go first.
    const earlier = this.blockedByKey.get(flowCall.key);
    while (earlier?.first !== undefined) this.unblock(earlier.first, this.accept);
    return this.accept(flowCall);
  }

  private hasRoomFor(flowCall: FlowControlledCall): boolean {
    return this.backlog.accepts(flowCall) || this.queues.hasFreeSlot(flowCall.key);
  }

  private async overflowUnlessAwaited(link: ListNode<FlowControlledCall>): Promise<void> {
    const flowCall = link.value;
    // Wait two microtasks before reading `awaited`. If an async function returns the emit's
    // promise, the engine calls `then` on the promise only in a later microtask.
    await undefined;
    await undefined;
    if (flowCall.call.callOfBlockedEmit?.caller?.outcome?.promise.awaited) return;
    this.unblock(link, () => {
      throw this.backlog.overflowError(flowCall);
    });
  }

  private unblock(link: ListNode<FlowControlledCall>, next: FlowStage): void {
    const { list: blocked, value: flowCall } = link;
    if (blocked === undefined) return;
    blocked.remove(link);
    if (blocked.size === 0) this.blockedByKey.delete(flowCall.key);
    this.watchdog.unwatchEmit(flowCall);
    // If shutdown has already reported the call as failed, skip the listener, so that the event is
    // not both reported and handled.
    flowCall.resume(flowCall.call.shutdownError === undefined ? next : () => undefined);
  }
}
