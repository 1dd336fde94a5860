import type { Name } from '../common/envelope.js';
import type { Log } from './log.js';
import type { CallSite } from '../support/call-site.js';
import { type AsyncContextType, builtInContext } from '../support/platform.js';
import { noop } from '../support/values.js';

/** How far a bus has come. `Lifecycle` alone changes it, and every other part only reads it. */
export type BusState =
  /** The app's providers are being built. Its handlers are not bound, so events are kept for them. */
  | 'building'
  /** The handlers are bound, and the app's init hooks run. */
  | 'starting'
  /** Where a bus without an app begins. */
  | 'running'
  /** Shutdown has begun: the transport delivers to waits only, and running listeners are waited for. */
  | 'draining'
  /** Streams have ended, so that the app's server can close. */
  | 'closing'
  /** Waits have ended too. Only `bus.close()` stops here: an app ends them as it closes the bus. */
  | 'ending'
  /** An app that is initialised again goes on from here to `building`. */
  | 'closed';

/** A pending wait, as the app's startup watchdog sees it. */
export interface MonitoredWait {
  readonly hasTimeout: boolean;
  /** The promise's own resolve function, through which a stack trace finds the code that awaits it. */
  readonly resolve: (value: unknown) => void;
  /** What the wait is still waiting for, for a message. */
  missing(): string;
  fail(reason: unknown): void;
}

/** Is shown each wait that has to wait. Returns the function to call when that wait has settled. */
export type WaitMonitor = (wait: MonitoredWait, site: CallSite) => () => void;

/** What a bus needs to know of the app that it is part of. */
export interface AppHost {
  readonly busName: string;
  readonly log: Log;
  /** Is shown each wait of startup. */
  readonly monitor: WaitMonitor | undefined;
  /** Why a wait that began at this place during startup may never end, and what to do about it. */
  adviceFor(site: CallSite): string;
  /** Whether one of the app's handlers, bound or not, listens to a name. */
  hasHandlerFor(name: Name): boolean;
  /** An event was emitted before the handlers were bound. */
  emittedEarly(name: Name, awaited: boolean): void;
  /** The bus has closed, so no handler will get what is still kept for it. */
  closed(): void;
  /** `AsyncLocalStorage`, from a host that can import it. */
  readonly contextType?: AsyncContextType;
}

export interface BusStatus {
  readonly state: BusState;
  /** Whether its app has yet to bind the handlers: in `building`, and in a close that began there. */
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

/** Whether an event that is emitted now is kept for handlers that are not bound yet. */
export function buffersEventsForHandlers({ state, awaitsHandlers }: BusStatus): boolean {
  return awaitsHandlers && state !== 'closed';
}

/** Whether one of those listens to it. */
export function willReachUnboundHandler(status: BusStatus, name: Name): boolean {
  return buffersEventsForHandlers(status) && status.host.hasHandlerFor(name);
}

export function contextTypeOf({ host }: BusStatus): AsyncContextType | undefined {
  return host.contextType ?? builtInContext();
}
