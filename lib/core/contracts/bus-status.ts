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
   * Shutdown has begun, and the bus is waiting for running listeners to finish. Events from the
   * transport no longer reach listeners, but still reach pending calls such as `waitFor()`.
   */
  | 'draining'
  /**
   * Shutdown has ended all event streams, so that open streams cannot keep the app's server from
   * closing.
   */
  | 'closing'
  /**
   * Shutdown has also ended pending calls such as `waitFor()`. The bus stays in this state only
   * during `bus.close()`: a Nest app's shutdown ends those calls and closes the bus in one step.
   */
  | 'ending'
  /** The bus is closed. If the app is initialised again, the bus returns to `building`. */
  | 'closed';

/**
 * A pending call such as `waitFor()`, as seen by the watchdog that detects a hanging app startup.
 */
export interface MonitoredWait {
  readonly hasTimeout: boolean;
  /**
   * The function that resolves the promise returned by `waitFor()` or a similar method. Used to
   * build an async stack trace of the code that awaits the promise.
   */
  readonly resolve: (value: unknown) => void;
  /** Describes the events that have not arrived yet, for an error message. */
  missing(): string;
  fail(reason: unknown): void;
}

/**
 * Called for each `waitFor()` or similar call that cannot settle immediately. Returns a callback
 * that the bus runs when the call settles.
 */
export type WaitMonitor = (wait: MonitoredWait, site: CallSite) => () => void;

/** The interface through which a bus talks to the Nest app that hosts it. */
export interface AppHost {
  readonly busName: string;
  readonly log: Log;
  /** Notified of each `waitFor()` or similar call that begins during app startup. */
  readonly monitor: WaitMonitor | undefined;
  /**
   * Returns text for a warning or error about a `waitFor()` or similar call made at `site` during
   * startup. The text explains why the call may hang, and how to fix the hang.
   */
  adviceFor(site: CallSite): string;
  /**
   * Whether the app has an `@OnEvent` handler for the event `name`, even if the handler is not
   * subscribed yet.
   */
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
   * True until the app has subscribed its `@OnEvent` handlers: in the `building` state, and during
   * a shutdown that began in that state.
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
