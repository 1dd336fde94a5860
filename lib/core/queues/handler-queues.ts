import type { ControlledCall } from '../contracts/flow-control.js';
import { type ListNode, LinkedList, createListNode } from '../support/linked-list.js';
import type { ContendedResource } from './deadlocks.js';
import { EmitOrderBuffer } from './emit-order-buffer.js';
import type { QueueKey, FlowControlledCall } from './flow-controlled-call.js';
import type { WatchedQueue, QueueWatchdog } from './queue-watchdog.js';

/** Starts a queued call once a concurrency slot is free. */
export type StartCall = (slot: QueueSlot) => void;

/**
 * One call's entry in a queue. The entry moves from the queue's `waiting` list to its `running`
 * list.
 */
export class QueueSlot {
  readonly link: ListNode<QueueSlot> = createListNode(this);

  constructor(
    readonly queue: KeyQueue,
    public flowCall: FlowControlledCall,
    readonly start: StartCall,
  ) {
    flowCall.slot = this;
  }

  get isRunning(): boolean {
    return this.link.list === this.queue.running;
  }

  /**
   * Gives this queue position to another call, as when a newer event replaces a debounced event.
   */
  transferTo(flowCall: FlowControlledCall): void {
    this.flowCall.slot = undefined;
    this.flowCall = flowCall;
    flowCall.slot = this;
  }

  release(): void {
    this.queue.owner.remove(this);
  }
}

/**
 * The running and waiting calls of one handler for one key. The queue exists only while a call is
 * running.
 */
export class KeyQueue implements WatchedQueue, ContendedResource {
  readonly running = new LinkedList<QueueSlot>();
  readonly waiting = new LinkedList<QueueSlot>();
  readonly watchLink: ListNode<WatchedQueue> = createListNode(this);
  lastProgressAt = 0;

  constructor(readonly owner: HandlerQueues) {}

  get oldestRunning(): FlowControlledCall {
    return this.running.first!.value.flowCall;
  }

  get newestWaiting(): FlowControlledCall {
    return this.waiting.last!.value.flowCall;
  }

  holders(): ControlledCall[] {
    return this.running.toArray().map(({ flowCall }) => flowCall.call);
  }
}

/**
 * The queues of one handler, one for each value of the `key` option. Several `@OnEvent` decorators
 * on one method share these queues if they have the same `concurrency`.
 */
export class HandlerQueues implements ContendedResource {
  readonly emitOrder = new EmitOrderBuffer();
  /** Callbacks that run whenever a call ends and releases its slot. */
  readonly onSlotReleased: ((key: QueueKey) => void)[] = [];
  lastProgressAt = 0;
  private readonly byKey = new Map<QueueKey, KeyQueue>();

  constructor(
    private readonly concurrency: number,
    private readonly watchdog: QueueWatchdog,
  ) {}

  hasFreeSlot(key: QueueKey): boolean {
    const queue = this.byKey.get(key);
    return queue === undefined || queue.running.size < this.concurrency;
  }

  /**
   * Gives the call a free slot, or appends the call to the key's waiting list. Check `isRunning` on
   * the result to see which happened.
   */
  add(flowCall: FlowControlledCall, start: StartCall): QueueSlot {
    let queue = this.byKey.get(flowCall.key);
    if (queue === undefined) {
      queue = new KeyQueue(this);
      this.byKey.set(flowCall.key, queue);
    }
    const slot = new QueueSlot(queue, flowCall, start);
    if (queue.running.size < this.concurrency) {
      queue.running.append(slot.link);
    } else {
      if (queue.waiting.size === 0) this.watchdog.watchQueue(queue);
      queue.waiting.append(slot.link);
    }
    return slot;
  }

  /**
   * Removes a running or waiting call from its queue, and starts the next call if a slot became
   * free. Idempotent.
   */
  remove(slot: QueueSlot): void {
    const { queue } = slot;
    if (!slot.isRunning) return this.stopWaiting(slot);
    queue.running.remove(slot.link);
    this.lastProgressAt = this.watchdog.now;
    const next = queue.waiting.first?.value;
    if (next !== undefined) {
      this.stopWaiting(next);
      if (queue.waiting.size > 0) this.watchdog.watchQueue(queue);
      queue.running.append(next.link);
      next.start(next);
    } else if (queue.running.size === 0) {
      this.byKey.delete(slot.flowCall.key);
    }
    for (const listener of this.onSlotReleased) listener(slot.flowCall.key);
  }

  holders(): ControlledCall[] {
    return [...this.byKey.values()].flatMap((queue) => queue.holders());
  }

  private stopWaiting({ queue, link }: QueueSlot): void {
    queue.waiting.remove(link);
    if (queue.waiting.size === 0) this.watchdog.unwatchQueue(queue);
  }
}
