import { type Link, LinkedList } from '../support/linked-list.js';
import type { Backlog } from './backlog.js';
import type { HandlerQueues } from './handler-queues.js';
import type { Key, Passage, Stage } from './flow-call.js';
import type { Watchdog } from './watchdog.js';

/**
 * Makes `emitAsync` and `emitSerial` wait while a batch handler has no room for their event.
 * Each blocked event has a caller that awaits it, so the number of callers bounds them.
 */
export class Backpressure {
  /** Oldest first. */
  private readonly blockedByKey = new Map<Key, LinkedList<Passage>>();

  /** @param accept Puts an event in its batch. */
  constructor(
    private readonly accept: Stage,
    private readonly queues: HandlerQueues,
    private readonly backlog: Backlog,
    private readonly watchdog: Watchdog,
  ) {}

  /** Accepts the event, blocks its emit, or throws `BufferOverflowError`. */
  pass(passage: Passage): unknown {
    if (this.hasRoomFor(passage)) return this.accept(passage);
    const emit = passage.call.callOfBlockedEmit?.caller;
    if (emit === undefined) return this.acceptIntoReserve(passage);

    const blocked = this.blockedByKey.get(passage.key) ?? new LinkedList<Passage>();
    this.blockedByKey.set(passage.key, blocked);
    const link = blocked.push(passage);
    this.watchdog.watchEmit(passage, {
      emit,
      resource: this.queues,
      // Room can never come free in a deadlock. Exceeding the limit ends it without losing the event.
      breakDeadlock: () => this.unblock(link, this.accept),
    });
    void this.overflowUnlessAwaited(link);
    return passage.wait('queue');
  }

  /** Accepts blocked events for as long as there is room. */
  acceptBlocked(): void {
    for (const key of this.blockedByKey.keys()) {
      if (!this.acceptBlockedOf(key)) return;
    }
  }

  /** Returns whether all the blocked events of the key found room. */
  acceptBlockedOf(key: Key): boolean {
    const blocked = this.blockedByKey.get(key);
    while (blocked?.first !== undefined) {
      if (!this.hasRoomFor(blocked.first.value)) return false;
      this.unblock(blocked.first, this.accept);
    }
    return true;
  }

  /** An import keeps the backlog full for as long as it runs, which must not shut out other events. */
  private acceptIntoReserve(passage: Passage): unknown {
    if (this.blockedByKey.size === 0 || !this.backlog.hasReserveLeft) {
      throw this.backlog.overflowError(passage);
    }
    // The blocked events of the same key were emitted earlier, so they go first.
    const earlier = this.blockedByKey.get(passage.key);
    while (earlier?.first !== undefined) this.unblock(earlier.first, this.accept);
    return this.accept(passage);
  }

  private hasRoomFor(passage: Passage): boolean {
    return this.backlog.accepts(passage) || this.queues.hasFreeSlot(passage.key);
  }

  private async overflowUnlessAwaited(link: Link<Passage>): Promise<void> {
    const passage = link.value;
    // A promise that is returned from an async function is only subscribed to a tick later.
    await undefined;
    await undefined;
    if (passage.call.callOfBlockedEmit?.caller?.outcome?.promise.awaited) return;
    this.unblock(link, () => {
      throw this.backlog.overflowError(passage);
    });
  }

  private unblock(link: Link<Passage>, next: Stage): void {
    const { list: blocked, value: passage } = link;
    if (blocked === undefined) return;
    blocked.remove(link);
    if (blocked.size === 0) this.blockedByKey.delete(passage.key);
    this.watchdog.unwatchEmit(passage);
    // Shutdown has reported a call that it gave up, so that event must not be handled as well.
    passage.resume(passage.call.givenUpWith === undefined ? next : () => undefined);
  }
}
