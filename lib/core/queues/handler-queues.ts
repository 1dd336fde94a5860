import type { GatedCall } from '../contracts/flow-control.js';
import { type Link, LinkedList, linkOf } from '../support/linked-list.js';
import type { Resource } from './deadlocks.js';
import { EmitOrder } from './emit-order.js';
import type { Key, Passage } from './flow-call.js';
import type { WatchedQueue, Watchdog } from './watchdog.js';

/** Starts a call that has waited, and now holds a slot. */
export type StartCall = (slot: Slot) => void;

/** One call's place in a queue: first among the waiting calls, then among the running calls. */
export class Slot {
  readonly link: Link<Slot> = linkOf(this);

  constructor(
    readonly queue: Queue,
    public passage: Passage,
    readonly start: StartCall,
  ) {
    passage.slot = this;
  }

  get isRunning(): boolean {
    return this.link.list === this.queue.running;
  }

  /** Gives this place to another call. */
  handTo(passage: Passage): void {
    this.passage.slot = undefined;
    this.passage = passage;
    passage.slot = this;
  }

  release(): void {
    this.queue.owner.remove(this);
  }
}

/** The calls of one handler for one key. The queue exists only while one of those calls runs. */
export class Queue implements WatchedQueue, Resource {
  readonly running = new LinkedList<Slot>();
  readonly waiting = new LinkedList<Slot>();
  readonly watchLink: Link<WatchedQueue> = linkOf(this);
  movedAt = 0;

  constructor(readonly owner: HandlerQueues) {}

  get oldestRunning(): Passage {
    return this.running.first!.value.passage;
  }

  get newestWaiting(): Passage {
    return this.waiting.last!.value.passage;
  }

  holders(): GatedCall[] {
    return this.running.toArray().map(({ passage }) => passage.call);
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
  add(passage: Passage, start: StartCall): Slot {
    let queue = this.byKey.get(passage.key);
    if (queue === undefined) this.byKey.set(passage.key, (queue = new Queue(this)));
    const slot = new Slot(queue, passage, start);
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
      this.byKey.delete(slot.passage.key);
    }
    for (const listener of this.onSlotReleased) listener(slot.passage.key);
  }

  holders(): GatedCall[] {
    return [...this.byKey.values()].flatMap((queue) => queue.holders());
  }

  private stopWaiting({ queue, link }: Slot): void {
    queue.waiting.remove(link);
    if (queue.waiting.size === 0) this.watchdog.unwatchQueue(queue);
  }
}
