import type { CycleGuard } from '../delivery/cycle-guard.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { ShortWay } from '../delivery/short-way.js';
import type { Name } from '../envelope.js';
import { errorOf } from '../errors.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import { isOwedToHandlers, type Status } from '../lifecycle/status.js';
import type { ListenerTable } from '../listeners/listener-table.js';
import { type Emission, PlainEmit } from './emission.js';
import type { Next, Step } from './steps.js';

/** The way of every event: the steps, then the listeners, and last the supplied emitter. */
export class Pipeline {
  /** The steps that are in use, one bit each. */
  private inUse = 0;

  constructor(
    private readonly steps: readonly Step[],
    private readonly listeners: ListenerTable,
    private readonly dispatcher: Dispatcher,
    private readonly shortWay: ShortWay,
    private readonly guard: CycleGuard,
    private readonly bridge: EmitterBridge | undefined,
    private readonly status: Status,
  ) {
    steps.forEach(({ inUse }, index) => {
      inUse.onFlip = () => (this.inUse ^= 1 << index);
      if (inUse.on) inUse.onFlip();
    });
  }

  emit(name: Name, ...args: unknown[]): boolean {
    return this.send(new PlainEmit(name, args));
  }

  /** `emit` with one argument. With no step and only plain listeners, it allocates nothing. */
  emitOne(name: Name, payload: unknown): boolean {
    const route = this.listeners.plainRoute(name);
    if (route === undefined || (this.inUse !== 0 && this.stepsFor(name) !== 0)) {
      return this.emit(name, payload);
    }
    const { guard, bridge } = this;
    guard.enter(name);
    try {
      this.shortWay.deliver(route, name, payload);
      if (bridge !== undefined) bridge.forward(name, payload);
    } finally {
      guard.depth--;
    }
    return true;
  }

  /** The long way, for any kind of emit. Returns whether anything listened. */
  send(emission: Emission): boolean {
    const { name } = emission;
    const route = (emission.route = this.listeners.route(name));
    if (this.inUse !== 0) emission.steps = this.stepsFor(name);
    this.guard.enter(name);
    try {
      if (emission.steps === 0) this.deliver(emission);
      else this.next(emission);
    } finally {
      this.guard.depth--;
    }
    return route.length > 0 || emission.isWatched === true;
  }

  /** Whether anything but a listener would be shown an event of this name. */
  hasReceiverFor(name: Name): boolean {
    const isShown = (step: Step): boolean => step.receives && step.inUse.on && step.concerns(name);
    return this.bridge !== undefined || this.steps.some(isShown);
  }

  private stepsFor(name: Name): number {
    let found = 0;
    for (let left = this.inUse; left !== 0; left &= left - 1) {
      const index = lowestBit(left);
      if (this.steps[index]!.concerns(name)) found |= 1 << index;
    }
    return found;
  }

  private readonly next: Next = (emission) => {
    const { steps } = emission;
    if (steps === 0) return this.deliver(emission);
    emission.steps = steps & (steps - 1);
    const step = this.steps[lowestBit(steps)]!;
    if (emission.isForListenersOnly && step.receives) this.next(emission);
    else step.pass(emission, this.next);
  };

  private deliver(emission: Emission): void {
    const { bridge } = this;
    const { name } = emission;
    let accepted = emission.deliver(this.dispatcher) || emission.isAccepted;
    if (bridge !== undefined) {
      if (!accepted && bridge.hasOthers(name)) emission.isWatched = accepted = true;
      emission.forward(bridge);
    }
    if (accepted || name !== 'error' || isOwedToHandlers(this.status, name)) return;
    throw errorOf(emission.envelope, 'was emitted, and nobody heard it. Add a listener.');
  }
}

function lowestBit(bits: number): number {
  return 31 - Math.clz32(bits & -bits);
}
