import type { ControlledCall } from '../contracts/flow-control.js';
import { type ListNode, LinkedList, createListNode } from '../support/linked-list.js';
import type { Resource } from './deadlocks.js';
import { EmitOrder } from './emit-order.js';
import type { Key, FlowCall } from './flow-call.js';
import type { WatchedQueue, Watchdog } from './watchdog.js';

/** Starts a call that has waited, and now holds a slot. */
export type StartCall = (slot: Slot) => void;

/** One call's place in a queue: first among the waiting calls, then among the running calls. */
export class Slot {
  readonly link: ListNode<Slot> = createListNode(this);

  constructor(
    readonly queue: Queue,
    public flowCall: FlowCall,
    readonly start: StartCall,
  ) {
    flowCall.slot = this;
  }

  get isRunning(): boolean {
    return this.link.list === this.queue.running;
  }

  /** Gives this place to another call. */
  handTo(flowCall: FlowCall): void {
    this.flowCall.slot = undefined;
    this.flowCall = flowCall;
    flowCall.slot = this;
  }

  release(): void {
    this.queue.owner.remove(this);
  }
}

/** The calls of one handler for one key. The queue exists only while one of those calls runs. */
export class Queue implements WatchedQueue, Resource {
  readonly running = new LinkedList<Slot>();
  readonly waiting = new LinkedList<Slot>();
  readonly watchLink: ListNode<WatchedQueue> = createListNode(this);
  movedAt = 0;

  constructor(readonly owner: HandlerQueues) {}

  get oldestRunning(): FlowCall {
    return this.running.first!.value.flowCall;
  }

  get newestWaiting(): FlowCall {
    return this.waiting.last!.value.flowCall;
  }

  holders(): ControlledCall[] {
    return this.running.toArray().map(({ flowCall }) => flowCall.call);
  }
}

/** The queues of one handler, by key. Stacked decorators with an equal `concurrency` share them. */
export class HandlerQueues implements Resource {
  readonly emitOrder = new EmitOrder();
  /** Each is called when a call has ended and has given back its slot. */
  readonly onSlotReleased: ((key: Key) => void)[] = [];
  movedAt = 0;
  private readonly byKey = new Map<Key, Queue>();

  constructor(
    private readonly concurrency: number,
    private readonly watchdog: Watchdog,
  ) {}

  hasFreeSlot(key: Key): boolean {
    const queue = this.byKey.get(key);
    return queue === undefined || queue.running.size < this.concurrency;
  }

  /** Takes a free slot, or else waits at the end of the key's queue. `isRunning` tells which. */
  add(flowCall: FlowCall, start: StartCall): Slot {
    let queue = this.byKey.get(flowCall.key);
    if (queue === undefined) this.byKey.set(flowCall.key, (queue = new Queue(this)));
    const slot = new Slot(queue, flowCall, start);
    if (queue.running.size < this.concurrency) {
      queue.running.append(slot.link);
    } else {
      if (queue.waiting.size === 0) this.watchdog.watchQueue(queue);
      queue.waiting.append(slot.link);
    }
    return slot;
  }

  /** Takes a running or a waiting call out of its queue. Does nothing the second time. */
  remove(slot: Slot): void {
    const { queue } = slot;
    if (!slot.isRunning) return this.stopWaiting(slot);
    queue.running.remove(slot.link);
    this.movedAt = this.watchdog.now;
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

  private stopWaiting({ queue, link }: Slot): void {
    queue.waiting.remove(link);
    if (queue.waiting.size === 0) this.watchdog.unwatchQueue(queue);
  }
}
