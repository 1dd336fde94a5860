import type { Activity } from '../delivery/activity.js';
import { contextTypeOf, type Status } from '../lifecycle/status.js';
import { type AsyncContext, inBackground, realTime } from '../support/platform.js';
import { noop } from '../support/values.js';
import type { Queue, Slot } from './slot.js';
import type { Stage } from './stage.js';

/** For how many ms the context stays on after the last call, since each switch costs time too. */
const LINGER = 100;

/** The ms until the first look at a waiting call, and the most between two. */
const FIRST_LOOK = 50;
const LONGEST_PAUSE = 1000;

/**
 * Finds an awaited emit that could only wait behind its own caller. It knows the caller by
 * asynchronous context, which is on only while queued handlers run. Where there is none, it finds nothing.
 */
export class Deadlocks {
  private context: AsyncContext<Slot> | undefined;
  private turnOff: (() => void) | undefined;
  private running = 0;
  private isLingering = false;

  constructor(
    private readonly status: Status,
    private readonly activity: Activity,
  ) {}

  /** The call whose listener the calling code is part of. */
  get current(): Slot | undefined {
    const slot = this.context?.getStore();
    return slot?.isRunning ? slot : undefined;
  }

  began(slot: Slot): void {
    this.running++;
    for (let caller = slot.caller; caller; caller = caller.caller) caller.awaits?.delete(slot);
  }

  runIn(slot: Slot, next: Stage): unknown {
    const context = this.turnOff ? this.context : this.turnOn();
    return context ? context.run(slot, () => next(slot.passage)) : next(slot.passage);
  }

  ended(slot: Slot): void {
    slot.caller = undefined;
    if (--this.running > 0 || this.isLingering) return;
    this.isLingering = true;
    inBackground(() => {
      this.isLingering = false;
      if (this.running === 0) this.turnOff?.();
    }, LINGER);
  }

  /**
   * For a call that has begun to wait. A `catch` looks like an `await`, so its caller first gets a
   * moment in which to end. That may also await it only later, so this looks again and again.
   */
  watch(slot: Slot, refuse: (slot: Slot) => void, delay = FIRST_LOOK): void {
    const look = (): void => {
      if (!slot.isWaiting || !slot.caller?.isRunning) return;
      const callers = callersOf(slot);
      for (const caller of callers) (caller.awaits ??= new Set()).add(slot);
      if (callers.length > 0 && isStuck(slot.queue, new Set())) refuse(slot);
      else this.watch(slot, refuse, Math.min(2 * delay, LONGEST_PAUSE));
    };
    (delay === FIRST_LOOK ? realTime : inBackground)(look, delay);
  }

  private turnOn(): AsyncContext<Slot> | undefined {
    const Context = contextTypeOf(this.status);
    if (Context === undefined) return undefined;
    const context = (this.context ??= new Context());
    const stop = this.activity.supervise({
      began: noop,
      ended: noop,
      // A listener does not wait for those of a plain emit, so they must not pass for a part of it.
      trace: (action, isAwaited) =>
        isAwaited || !this.current ? action() : context.run(undefined, action),
    });
    this.turnOff = () => {
      this.turnOff = undefined;
      stop();
      context.disable();
    };
    return context;
  }
}

/** The running calls that await this one, directly or through each other. */
function callersOf(slot: Slot): Slot[] {
  const callers: Slot[] = [];
  for (let inner = slot; inner.caller?.isRunning && inner.passage.call.caller?.isAwaiting;) {
    callers.push((inner = inner.caller));
  }
  return callers;
}

/** Whether each call that runs in a queue awaits one that is itself in such a queue. */
function isStuck(queue: Queue, path: ReadonlySet<Queue>): boolean {
  if (path.has(queue)) return true;
  const longer = new Set([...path, queue]);
  return queue.running
    .toArray()
    .every(({ awaits = [] }) =>
      [...awaits].some((other) => other.isWaiting && isStuck(other.queue, longer)),
    );
}
