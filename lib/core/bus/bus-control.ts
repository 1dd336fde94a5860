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
import { WatchTable } from '../waits/watch-table.js';

/** The key of a bus's control, shared by the ESM and CommonJS builds. */
export const CONTROL: unique symbol = Symbol.for('nestjs-typed-events.control');

/** A handler to bind: `on`, with a name for messages. */
export interface HandlerRegistration extends HandlerMethod {
  readonly parts: readonly Name[];
  readonly listener: Listener;
  readonly options: SubscriptionOptions;
  /** The same for the bindings of one method of one instance. */
  readonly methodIdentity: object;
}

/** A view of a bus's events that is not a listener, for the recorder. */
export interface RecorderAccess {
  /** What constructors, factories and hooks have emitted, if the app is still starting. */
  readonly earlier: readonly Envelope[];
  /** A table for the tap's own waits, which also hear direct emits on a supplied emitter. */
  readonly watchers: WatchTable;
  readonly rejections: ReadonlyMap<Name, unknown>;
  close(): void;
}

export type TransactionControl = Pick<
  BusComponents['transactions'],
  'begin' | 'end' | 'scopes' | 'briefWaits'
>;

/** What the outer layers can do with a bus, beyond its public methods. */
export class BusControl {
  constructor(private readonly components: BusComponents) {}

  /** For `Shutdown` and an app's startup to take the bus through its states. */
  get lifecycle(): Lifecycle {
    return this.components.lifecycle;
  }

  /**
   * Binds handlers. Returns what gives them the events that were kept for them, to be called once
   * every bus of the app has its handlers.
   */
  bind(registrations: readonly HandlerRegistration[]): () => void {
    const { listeners, status, retainedEvents, dispatcher, link, flowControlFactory } =
      this.components;
    // Taken first: what a handler emits from here on reaches the others directly.
    const backlog = status.awaitsHandlers ? retainedEvents.backlog() : [];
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
      subscribe(listeners, status, subscription);
      handlers.add(subscription);
    }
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

  /** @param selector What to hear of direct emits on a supplied emitter. */
  tap(selector: readonly Name[], observer: Observer): RecorderAccess {
    const { bridge, hooks, retainedEvents } = this.components;
    const names = selector.filter((part) => !isPattern(part));
    for (const name of names) bridge?.addInterest(name);
    const stopObserving = hooks.add(observer);
    return {
      earlier: retainedEvents.startupEvents(),
      watchers: new WatchTable(bridge),
      rejections: retainedEvents.rejections,
      close() {
        stopObserving();
        for (const name of names) bridge?.removeInterest(name);
      },
    };
  }

  /** For what follows an ORM: it begins and ends transactions, and says which code is in them. */
  get transactions(): TransactionControl {
    return this.components.transactions;
  }

  /** Closes windows and skips the delays of retries, until the returned function is called. */
  skipDelays(): () => void {
    return this.components.flowControlFactory.flowTimers.skipDelays();
  }

  stats(): HandlerStats[] {
    const { listeners, workTracker, dispatcher } = this.components;
    const pending = workTracker.list().map(({ value }) => value);
    return collectStats(listeners.query(undefined), pending, dispatcher.failureCounts);
  }

  /** What is running. */
  get workTracker(): Pick<BusComponents['workTracker'], 'idle' | 'describe' | 'list'> {
    return this.components.workTracker;
  }

  /** Why a wait may be in vain, and where the late failure of its trigger goes. */
  get waits(): Pick<BusComponents['waits'], 'explain' | 'reportLate'> {
    return this.components.waits;
  }
}

/** The control of a bus from either build, or `undefined` for anything else, such as a mock. */
export function controlOf(bus: unknown): BusControl | undefined {
  return isObject(bus) && Object.hasOwn(bus, CONTROL) ? (bus[CONTROL] as BusControl) : undefined;
}
