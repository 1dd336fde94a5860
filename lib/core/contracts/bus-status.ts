import type { Name } from '../common/envelope.js';
import type { Log } from './log.js';
import type { CallSite } from '../support/call-site.js';
import { type AsyncContextType, builtInContext } from '../support/platform.js';
import { noop } from '../support/values.js';

/**
 * The lifecycle state of a bus. Only `Lifecycle` changes the state; all other components read it.
 */
export type BusState =
  /**
   * Nest is instantiating providers. Handlers are not bound yet, so events are buffered for them.
   */
  | 'building'
  /** Handlers are bound, and the app's init hooks are running. */
  | 'starting'
  /** Normal operation. A standalone bus, outside a Nest app, starts in this state. */
  | 'running'
  /**
   * Shutdown has begun. The bus waits for running listeners, and the transport delivers events only
   * to waits such as `waitFor`.
   */
  | 'draining'
  /** Streams have ended, so that the app's server can close. */
  | 'closing'
  /**
   * Pending waits have ended too. Only `bus.close()` stays in this state, because an app ends its
   * waits and closes the bus in one step.
   */
  | 'ending'
  /** The bus is closed. If the app is initialised again, the bus returns to `building`. */
  | 'closed';

/** The view of a pending wait, such as `waitFor`, that the app's startup watchdog uses. */
export interface MonitoredWait {
  readonly hasTimeout: boolean;
  /**
   * The resolve function of the wait's promise. Used to build an async stack trace of the code that
   * awaits the wait.
   */
  readonly resolve: (value: unknown) => void;
  /** Describes the events that have not arrived yet, for an error message. */
  missing(): string;
  fail(reason: unknown): void;
}

/**
 * Called for each wait that cannot settle immediately. Returns a callback to run when the wait
 * settles.
 */
export type WaitMonitor = (wait: MonitoredWait, site: CallSite) => () => void;

/** The interface through which a bus talks to the Nest app that hosts it. */
export interface AppHost {
  readonly busName: string;
  readonly log: Log;
  /** Monitors the waits that begin during startup. */
  readonly monitor: WaitMonitor | undefined;
  /**
   * Returns advice for a message: why a wait started at `site` during startup may hang, and how to
   * fix the hang.
   */
  adviceFor(site: CallSite): string;
  /** Whether one of the app's handlers, bound or not, listens to a name. */
  hasHandlerFor(name: Name): boolean;
  /** Called when an event is emitted before the handlers are bound. */
  emittedEarly(name: Name, awaited: boolean): void;
  /**
   * Called when the bus closes. Events still buffered for unbound handlers will never be delivered.
   */
  closed(): void;
  /** The `AsyncLocalStorage` class, supplied by a host that can import Node modules. */
  readonly contextType?: AsyncContextType;
}

export interface BusStatus {
  readonly state: BusState;
  /**
   * True until the app binds its handlers: during `building`, and during a shutdown that began in
   * `building`.
   */
  readonly awaitsHandlers: boolean;
  readonly host: AppHost;
}

export const NO_APP: AppHost = {
  busName: 'default',
  log: console,
  monitor: undefined,
  adviceFor: () => '',
  hasHandlerFor: () => false,
  emittedEarly: noop,
  closed: noop,
};

export const NOT_INITIALISED =
  'No @OnEvent handler is bound, because the app has not been initialised: ' +
  'call "await app.init()" first.';

export function isStarting({ state }: BusStatus): boolean {
  return state === 'building' || state === 'starting';
}

export function isShuttingDown(status: BusStatus): boolean {
  return !isStarting(status) && status.state !== 'running';
}

/** Whether an event emitted now is buffered for handlers that are not bound yet. */
export function buffersEventsForHandlers({ state, awaitsHandlers }: BusStatus): boolean {
  return awaitsHandlers && state !== 'closed';
}

/** Whether a handler that is not bound yet will receive this event. */
export function willReachUnboundHandler(status: BusStatus, name: Name): boolean {
  return buffersEventsForHandlers(status) && status.host.hasHandlerFor(name);
}

export function contextTypeOf({ host }: BusStatus): AsyncContextType | undefined {
  return host.contextType ?? builtInContext();
}
