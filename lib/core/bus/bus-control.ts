import { collectStats, type HandlerStats } from '../delivery/handler-stats.js';
import type { Envelope, Name } from '../common/envelope.js';
import type { Observer } from '../observing/bus-hooks.js';
import type { Lifecycle } from '../lifecycle/lifecycle.js';
import { subscribe } from './listen.js';
import {
  type HandlerMethod,
  type Listener,
  Subscription,
  type SubscriptionOptions,
} from '../listeners/subscription.js';
import type { BusComponents } from './components.js';
import { isPattern } from '../common/selector.js';
import { isObject } from '../support/values.js';
import { WaitAndStreamTable } from '../waits/wait-and-stream-table.js';

/**
 * The property key under which a bus stores its `BusControl`. The ESM and CommonJS builds share it.
 */
export const CONTROL: unique symbol = Symbol.for('nestjs-typed-events.control');

/** An `@OnEvent` handler to subscribe: the arguments of `on`, plus a label for messages. */
export interface HandlerRegistration extends HandlerMethod {
  readonly parts: readonly Name[];
  readonly listener: Listener;
  readonly options: SubscriptionOptions;
  /** Shared by all registrations of the same method on the same instance. */
  readonly methodIdentity: object;
}

/** Lets the test recorder see a bus's events without counting as a listener. */
export interface RecorderAccess {
  /**
   * The events that constructors, factories and hooks have emitted, if the app is still starting.
   */
  readonly earlier: readonly Envelope[];
  /**
   * A separate table for the recorder's own waits. Adding a wait to the table also subscribes the
   * bus to that event name on the supplied emitter (the bus option `emitter`).
   */
  readonly watchers: WaitAndStreamTable;
  readonly rejections: ReadonlyMap<Name, unknown>;
  close(): void;
}

export type TransactionControl = Pick<
  BusComponents['transactions'],
  'begin' | 'writeOutbox' | 'end' | 'current' | 'scopes' | 'publishAckWaiter'
>;

/** The internal API of a bus: what the other layers may do with it, beyond its public methods. */
export class BusControl {
  constructor(private readonly components: BusComponents) {}

  /** The bus's state machine, which `Shutdown` and the app's startup drive. */
  get lifecycle(): Lifecycle {
    return this.components.lifecycle;
  }

  /**
   * Subscribes handlers. Returns a function that replays the buffered startup events to those
   * handlers. Call that function once every bus of the app has its handlers.
   */
  bind(registrations: readonly HandlerRegistration[]): () => void {
    const { listeners, status, retainedEvents, dispatcher, link, flowControlFactory } =
      this.components;
    // Copy the list of buffered startup events before subscribing. An event that is emitted from
    // now on reaches the handlers directly, so replaying it would deliver it twice.
    const backlog = status.awaitsHandlers ? retainedEvents.emitsToReplay() : [];
    const handlers = new Set<Subscription>();
    for (const registration of registrations) {
      const { parts, listener, options, methodIdentity } = registration;
      const subscription = new Subscription(
        parts,
        listener,
        options,
        registration,
        flowControlFactory.create(options, methodIdentity),
      );
      link.checkListener(subscription);
      handlers.add(subscription);
    }
    for (const subscription of handlers) subscribe(listeners, status, subscription);
    return () => {
      for (const emission of backlog) {
        const route = listeners.route(emission.name).filter((each) => handlers.has(each));
        emission.replay(route, dispatcher, link.isRemote);
      }
    };
  }

  ready(): Promise<void> {
    return this.components.link.ready();
  }

  /** Closes the transport of an app that failed to start. */
  disconnect(): Promise<void> {
    return this.components.link.disconnect();
  }

  /**
   * Attaches a recorder's observer to the bus.
   *
   * @param selector The names for which direct emits on a supplied emitter are observed too.
   */
  tap(selector: readonly Name[], observer: Observer): RecorderAccess {
    const { bridge, hooks, retainedEvents } = this.components;
    const names = selector.filter((part) => !isPattern(part));
    for (const name of names) bridge?.addInterest(name);
    const stopObserving = hooks.add(observer);
    return {
      earlier: retainedEvents.startupEvents(),
      watchers: new WaitAndStreamTable(bridge),
      rejections: retainedEvents.rejections,
      close() {
        stopObserving();
        for (const name of names) bridge?.removeInterest(name);
      },
    };
  }

  /**
   * Lets an ORM integration begin and end transactions, and tell the bus which transaction the
   * running code belongs to.
   */
  get transactions(): TransactionControl {
    return this.components.transactions;
  }

  /**
   * Flushes debounce and batch windows and skips retry delays, until the returned function is
   * called.
   */
  skipDelays(): () => void {
    return this.components.flowControlFactory.flowTimers.skipDelays();
  }

  stats(): HandlerStats[] {
    const { listeners, workTracker, dispatcher } = this.components;
    const pending = workTracker.list().map(({ value }) => value);
    return collectStats(listeners.query(undefined), pending, dispatcher.failureCounts);
  }

  /** Tracks the listener calls that are running or queued. */
  get workTracker(): Pick<BusComponents['workTracker'], 'idle' | 'describe' | 'list'> {
    return this.components.workTracker;
  }

  /** Explains why a wait timed out, and reports a `trigger` that fails after its wait has ended. */
  get waits(): Pick<BusComponents['waits'], 'explain' | 'reportLate'> {
    return this.components.waits;
  }
}

/**
 * Returns the `BusControl` of a bus from the ESM or the CommonJS build, or `undefined` for any
 * other value, such as a mock.
 */
export function controlOf(bus: unknown): BusControl | undefined {
  return isObject(bus) && Object.hasOwn(bus, CONTROL) ? (bus[CONTROL] as BusControl) : undefined;
}
