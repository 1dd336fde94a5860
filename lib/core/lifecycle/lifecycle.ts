import { type WorkTracker, describeWork, type PendingWork } from '../delivery/work-tracker.js';
import { Call } from '../delivery/call.js';
import { BusClosedError } from '../common/errors.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import type { RetainedEvents } from '../waits/retained-events.js';
import type { Transactions } from '../transactions/transactions.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import type { ListenerTable } from '../listeners/listener-table.js';
import type { WatchTable } from '../waits/watch-table.js';
import type { FlowControlFactory } from '../flow/flow-control-factory.js';
import type { Dispatcher } from '../delivery/dispatcher.js';
import type { TransportLink } from '../publishing/transport-link.js';
import type { ListNode } from '../support/linked-list.js';
import type { AsyncContextType } from '../support/platform.js';
import { quote } from '../support/text.js';
import { noop } from '../support/values.js';
import { Wait } from '../waits/wait.js';
import { type DrainTarget, MORE_TIME } from './drain.js';
import {
  contextTypeOf,
  type AppHost,
  isStarting,
  type BusState,
  type BusStatus,
} from '../contracts/bus-status.js';

/** The components that startup and shutdown act on. */
interface LifecycleDependencies {
  readonly hooks: BusHooks;
  readonly retainedEvents: RetainedEvents<unknown>;
  readonly transactions: Transactions;
  readonly bridge: EmitterBridge | undefined;
  readonly listeners: ListenerTable;
  readonly watchers: WatchTable;
  readonly workTracker: WorkTracker;
  readonly flowControlFactory: FlowControlFactory;
  readonly dispatcher: Dispatcher;
  readonly link: TransportLink;
}

/** The one owner of a bus's state. Each method is a step, and does nothing if it has been taken. */
export class Lifecycle {
  /** Undoes what `close` left in place to warn of late emits. */
  private stopWarning: () => void = noop;
  private stopHurrying: () => void = noop;
  /** The two steps that take time, for every close to join. */
  private stopped = Promise.resolve();
  private disconnected = Promise.resolve();
  /** For each call that has been given up and that someone awaits, what fails that caller. */
  private stranded: (() => void)[] = [];

  constructor(
    private readonly status: { -readonly [Key in keyof BusStatus]: BusStatus[Key] },
    private readonly dependencies: LifecycleDependencies,
  ) {}

  get state(): BusState {
    return this.status.state;
  }

  get awaitsHandlers(): boolean {
    return this.status.awaitsHandlers;
  }

  /** Whether a close is under way that will take bound handlers off the bus. */
  get isLosingHandlers(): boolean {
    return !this.awaitsHandlers && ['draining', 'closing', 'ending'].includes(this.state);
  }

  get contextType(): AsyncContextType | undefined {
    return contextTypeOf(this.status);
  }

  /** What shutdown waits for, and where it says that it gave up. */
  get workload(): Omit<DrainTarget, 'timeout'> {
    const { workTracker, transactions, hooks } = this.dependencies;
    return {
      workTrackers: [workTracker, transactions.workTracker],
      log: hooks.log,
      giveUp: this.giveUp,
    };
  }

  pendingWaits(): Wait[] {
    return this.dependencies.watchers.query(undefined).filter((watcher) => watcher instanceof Wait);
  }

  get hasStreams(): boolean {
    return this.dependencies.watchers
      .query(undefined)
      .some((watcher) => !(watcher instanceof Wait));
  }

  /** Whether anyone awaits a running call, or `idle`. */
  get isAwaited(): boolean {
    const { workTracker } = this.dependencies;
    return workTracker.hasIdleWaiters || workTracker.list().some(({ value }) => isAwaited(value));
  }

  /** Rejects the awaited emits whose calls have been given up. Returns whether there were any. */
  releaseCallers(): boolean {
    const stranded = this.stranded.splice(0);
    for (const release of stranded) release();
    return stranded.length > 0;
  }

  /** Makes the bus part of an app that is being built. */
  attachToApp(host: AppHost): void {
    this.status.host = host;
    this.dependencies.hooks.log = host.log;
    if (this.move(['running'], 'building')) this.beginStartup();
  }

  /** The app is initialised: for the first time, after a failure, or after it was closed. */
  open(): void {
    const { retainedEvents, bridge, link } = this.dependencies;
    if (this.move(['closed'], 'building')) {
      this.stopWarning();
      this.stopHurrying();
      retainedEvents.restart();
      this.dependencies.transactions.disableIfUnused();
      bridge?.open();
      this.beginStartup();
    }
    link.connect();
  }

  /** The app's handlers are bound. The bus may have begun to close while they were being built. */
  start(): void {
    if (!this.status.awaitsHandlers) return;
    this.status.awaitsHandlers = false;
    this.dependencies.retainedEvents.keepForRestart();
    if (!this.move(['building'], 'starting')) this.forgetStartup();
  }

  /** Says whether startup is blocked in a wait, which an event from the transport might end. */
  setBlocked(blocked: boolean): void {
    if (isStarting(this.status)) this.dependencies.link.setPaused(!blocked);
  }

  /** The app's last init hook has returned. */
  run(): void {
    if (!this.move(['building', 'starting'], 'running')) return;
    this.status.awaitsHandlers = false;
    this.forgetStartup();
    this.dependencies.link.setPaused(false);
  }

  /** Resolves when the transport delivers to no more listeners. */
  beginShutdown(): Promise<void> {
    if (!this.move(['building', 'starting', 'running'], 'draining')) return this.stopped;
    // The handlers may yet be bound in time for what is kept for them.
    if (this.status.awaitsHandlers) this.dependencies.retainedEvents.hideStartup();
    else this.forgetStartup();
    this.stopHurrying = this.dependencies.flowControlFactory.flowTimers.skipDelays();
    return (this.stopped = this.dependencies.link.stop());
  }

  /** Returns whether there were any. */
  endStreams(): boolean {
    if (!this.move(['draining'], 'closing')) return false;
    const streams = this.dependencies.watchers
      .query(undefined)
      .filter((each) => !(each instanceof Wait));
    for (const stream of streams) stream.close();
    return streams.length > 0;
  }

  endWaits(): void {
    if (this.move(['draining', 'closing'], 'ending')) this.dependencies.watchers.close();
  }

  /** Removes the bus's listeners, its own on a supplied emitter too, and closes its transport. */
  close(): Promise<void> {
    const { watchers, listeners, bridge, hooks, link } = this.dependencies;
    if (!this.move(['draining', 'closing', 'ending'], 'closed')) return this.disconnected;
    this.giveUpRunning();
    this.stranded = [];
    this.forgetStartup();
    this.status.host.closed();
    listeners.clear(undefined);
    hooks.overflowLog.flush();
    hooks.notifyObservers((observer) => observer.closed?.());
    bridge?.close();
    this.dependencies.transactions.disableIfUnused();
    this.stopWarning = hooks.add({
      emitted: ({ name }) => {
        this.stopWarning();
        hooks.log.error(
          `${quote(name)} was emitted after the bus closed, so none of its listeners heard it. ` +
            'Stop its source before or during shutdown. To start a closed testing module again, ' +
            'call createNestApplication().init(). Later emits are not logged.',
        );
      },
    });
    // Waits end last: a rejection that nobody handles ends the process.
    return (this.disconnected = link.disconnect().finally(() => {
      if (this.state === 'closed') watchers.close();
    }));
  }

  private readonly giveUp = (
    work: ListNode<PendingWork>,
    workTracker: WorkTracker,
    when: string,
  ): void => {
    const error = new BusClosedError(`Shutdown went on ${when} without this call. ${MORE_TIME}`);
    const call = work.value;
    this.dependencies.dispatcher.giveUp(call, error);
    if (isAwaited(call))
      this.stranded.push(() => this.dependencies.dispatcher.abandon(call, error));
    workTracker.end(work);
  };

  /** What fresh traffic has started since the last drain. */
  private giveUpRunning(): void {
    const { workTrackers, log } = this.workload;
    const running = workTrackers.flatMap((each) => each.list()).map(({ value }) => value);
    if (running.length === 0) return;
    log.warn(
      `The bus closes while these listeners are running: ${describeWork(running)}. Something went ` +
        'on emitting through the whole shutdown. Stop it in onModuleDestroy, or before close().',
    );
    for (const each of workTrackers)
      for (const work of each.list()) this.giveUp(work, each, 'at its end');
  }

  private beginStartup(): void {
    const { retainedEvents, bridge, link } = this.dependencies;
    this.status.awaitsHandlers = true;
    retainedEvents.beginStartup();
    // Startup memory is for every event, those emitted straight on a supplied emitter too.
    bridge?.addInterest('**');
    link.setPaused(true);
  }

  private forgetStartup(): void {
    if (this.dependencies.retainedEvents.endStartup())
      this.dependencies.bridge?.removeInterest('**');
  }

  private move(from: readonly BusState[], to: BusState): boolean {
    if (!from.includes(this.status.state)) return false;
    this.status.state = to;
    return true;
  }
}

function isAwaited(work: PendingWork): work is Call {
  return work instanceof Call && work.caller?.takesFailures === true;
}
