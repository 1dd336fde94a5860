import type { Ending } from '../delivery/gate.js';
import { type Link, LinkedList, linkOf } from '../support/linked-list.js';
import type { Passage } from './stage.js';

/** The calls of one handler for one key. It exists only while one of them runs. */
export class Queue {
  readonly running = new LinkedList<Slot>();
  readonly waiting = new LinkedList<Slot>();
  /** When a call last left `waiting`, or first came there. */
  movedAt = 0;

  constructor(readonly release: (slot: Slot) => void) {}
}

/** One call's place in a queue. */
export class Slot implements Ending {
  readonly link: Link<Slot> = linkOf(this);
  /** The waiting calls that its listener is known to await. */
  declare awaits?: Set<Slot>;
  /** That of an earlier stage. */
  private readonly ending: Ending | undefined;

  /** @param caller The running call whose listener emitted this one's event, and may await it. */
  constructor(
    readonly queue: Queue,
    readonly passage: Passage,
    public caller: Slot | undefined,
  ) {
    this.ending = passage.call.ending;
    passage.call.ending = this;
  }

  get isWaiting(): boolean {
    return this.link.list === this.queue.waiting;
  }

  get isRunning(): boolean {
    return this.link.list === this.queue.running;
  }

  ended(): void {
    const { overrun } = this.passage;
    this.ending?.ended();
    if (overrun !== undefined) void overrun.then(() => this.queue.release(this));
    else if (this.isRunning) this.queue.release(this);
  }
}
