import type { WorkTracker } from '../delivery/work-tracker.js';
import type { CycleGuard } from '../delivery/cycle-guard.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import { releaseQueuePositions, reserveQueuePositions } from '../delivery/in-emit-order.js';
import { FastPath } from '../delivery/fast-path.js';
import type { Name } from '../common/envelope.js';
import { errorOf } from '../common/errors.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import { willReachUnboundHandler, type BusStatus } from '../contracts/bus-status.js';
import type { ListenerTable } from '../listeners/listener-table.js';
import { type Emission, UnawaitedEmit } from './emission.js';
import type { PipelineStep } from './pipeline-steps.js';

/**
 * Sends each event through the pipeline steps, then to the listeners, and last to the supplied
 * emitter.
 */
export class Pipeline {
  /** The steps that are currently in use. */
  private inUse: readonly PipelineStep[] = [];
  /**
   * The number of steps in use, plus one while shutdown is tracking listener calls. At zero,
   * `emitOne` can take the fast path without checking the steps.
   */
  private fastPathBlockers = 0;
  private readonly fastPath: FastPath;

  constructor(
    steps: readonly PipelineStep[],
    private readonly listeners: ListenerTable,
    private readonly dispatcher: Dispatcher,
    private readonly workTracker: WorkTracker,
    private readonly guard: CycleGuard,
    private readonly bridge: EmitterBridge | undefined,
    private readonly status: BusStatus,
  ) {
    this.fastPath = new FastPath(dispatcher, workTracker);
    // Cache the list of active steps for each combination, keyed by a bit mask, because starting or
    // ending a wait can switch a step on or off, which happens often.
    const lists: PipelineStep[][] = [];
    const stepsOf = (set: number): PipelineStep[] => steps.filter((_, index) => set & (1 << index));
    const countFastPathBlockers = (): void => {
      this.fastPathBlockers = this.inUse.length + (workTracker.supervised.on ? 1 : 0);
    };
    workTracker.supervised.onFlip = countFastPathBlockers;
    let bits = 0;
    steps.forEach(({ inUse }, index) => {
      inUse.onFlip = () => {
        bits ^= 1 << index;
        this.inUse = lists[bits] ??= stepsOf(bits);
        countFastPathBlockers();
      };
      if (inUse.on) inUse.onFlip();
    });
  }

  emit(name: Name, ...args: unknown[]): boolean {
    return this.send(new UnawaitedEmit(name, args));
  }

  /**
   * An optimised `emit` for exactly one argument. If no pipeline step applies and no listener needs
   * special handling, calls the listeners directly and allocates nothing.
   */
  emitOne(name: Name, payload: unknown): boolean {
    const route = this.listeners.plainRoute(name);
    if (route === undefined || (this.fastPathBlockers !== 0 && this.isFastPathBlockedFor(name))) {
      return this.emit(name, payload);
    }
    const { guard, bridge } = this;
    guard.enter(name);
    try {
      this.fastPath.deliver(route, name, payload);
      if (bridge !== undefined) bridge.forward(name, payload);
    } finally {
      guard.depth--;
    }
    return true;
  }

  /**
   * The general path, for any kind of emit. Returns whether the event had a listener, a wait or a
   * stream.
   */
  send(emission: Emission): boolean {
    const route = (emission.route = this.listeners.route(emission.name));
    this.guard.enter(emission.name);
    try {
      if (this.listeners.hasQueues) this.passInEmitOrder(emission);
      else this.passTraced(emission);
    } finally {
      this.guard.depth--;
    }
    return route.length > 0 || emission.isWatched === true;
  }

  /** Whether a pipeline step or a supplied emitter would consume an event of this name. */
  hasReceiverFor(name: Name): boolean {
    return (
      this.bridge !== undefined ||
      this.inUse.some((step) => step.consumesEvents && step.appliesTo(name))
    );
  }

  private isFastPathBlockedFor(name: Name): boolean {
    if (this.workTracker.supervised.on) return true;
    const { inUse } = this;
    for (let index = 0; index < inUse.length; index++)
      if (inUse[index]!.appliesTo(name)) return true;
    return false;
  }

  private passInEmitOrder(emission: Emission): void {
    const hasQueue = reserveQueuePositions(emission.route, emission);
    try {
      this.passTraced(emission);
    } finally {
      if (hasQueue) releaseQueuePositions(emission.route, emission);
    }
  }

  private passTraced(emission: Emission): void {
    if (!this.workTracker.supervised.on) this.pass(emission);
    else this.workTracker.trace(this.pass.bind(this, emission));
  }

  private pass(emission: Emission): void {
    const { bridge, inUse } = this;
    const { name } = emission;
    for (let index = 0; index < inUse.length; index++) {
      const step = inUse[index]!;
      if (step.consumesEvents && emission.isForListenersOnly) continue;
      if (step.appliesTo(name) && step.pass(emission) === false) return;
    }
    let accepted = emission.deliver(this.dispatcher) || emission.isAccepted;
    if (bridge !== undefined) {
      if (!accepted && bridge.hasForeignListeners(name)) emission.isWatched = accepted = true;
      emission.forward(bridge);
    }
    if (accepted || name !== 'error' || willReachUnboundHandler(this.status, name)) return;
    throw errorOf(emission.envelope, 'was emitted, and nobody heard it. Add a listener.');
  }
}
