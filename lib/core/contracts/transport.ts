import type { RetryPolicy } from './retry-policy.js';

/** Carries published events between the instances of an app. */
export interface Transport {
  /** Called by each bus that uses the transport, as it is created and if its app starts again. */
  open(inbox: TransportInbox): TransportConnection;
}

/** One bus's use of a transport. */
export interface TransportConnection {
  /** Resolves when connected, with every group joined so far in place. Rejects if it cannot. */
  ready(): Promise<void>;
  /** Resolves when the event is stored. `args` is a private copy that holds only plain data. */
  publish(name: string, args: readonly unknown[]): Promise<void>;
  /** `publish`, for an event with a given id or with headers. Without this, both are left behind. */
  publishWith?(
    details: Partial<Pick<TransportEvent, 'id' | 'headers'>>,
    name: string,
    args: readonly unknown[],
  ): Promise<void>;
  /** Throws if `publish` would refuse the event, so that a transaction learns it before its commit. */
  check?(name: string, args: readonly unknown[]): void;
  /** Starts delivering to `group` the events that a name or pattern selects. Returns the undo. */
  join(group: string, selector: string): () => void;
  /**
   * @internal While on, the app may yet fail to start without anyone saying so: the connection takes
   * no group's events, and does not keep an idle process alive.
   */
  standBy?(on: boolean): void;
  /** Stops delivering to listeners. Publishing goes on. May be called more than once. */
  stop(): Promise<void>;
  /** Finishes what is being published or acknowledged, and releases everything. */
  close(): Promise<void>;
}

/** A published event on its way in. */
export interface TransportEvent {
  readonly name: string;
  readonly args: readonly unknown[];
  /** The same on every instance and at every attempt. */
  readonly id: string;
  /** Counts from 1. */
  readonly attempt: number;
  /** Missing if it has none. */
  readonly headers?: Readonly<Record<string, string>>;
}

/** How a delivery to a group ended. Failures have already gone to `onError`. */
export type TransportResult =
  /** A member succeeded, or the filters of all passed it over. */
  | { readonly status: 'handled' }
  /** No member is here any more. Leave the event to another instance. */
  | { readonly status: 'absent' }
  /** It failed its schema, so another attempt is of no use. */
  | { readonly status: 'invalid'; readonly error: unknown }
  | { readonly status: 'failed'; readonly error: unknown; readonly handler: string };

/** The bus, as a transport sees it. */
export interface TransportInbox {
  /** The bus's name: `'default'`, unless the app gave it one. */
  readonly bus: string;
  /** True until the app's handlers are bound. A group joined then is owed all since `open`. */
  readonly starting: boolean;
  /** Whether a name or pattern selects the event `name`. */
  matches(selector: string, name: string): boolean;
  /** Whether anything outside a group would notice the event. If not, it need not be decoded. */
  wants(name: string): boolean;
  /**
   * Delivers to everything outside a group. The promise resolves when those listeners have
   * settled. Throws if the event fails its schema.
   */
  broadcast(event: TransportEvent): Promise<void>;
  /** Delivers to one member of a group: to the one called `handler`, if it is here. */
  deliver(group: string, event: TransportEvent, handler?: string): Promise<TransportResult>;
  /** Sends a problem to the bus's `onError`, with the event that it is about, if any. */
  report(error: unknown, event?: Pick<TransportEvent, 'name' | 'id'>): void;
}

/** Which of an event's receivers a delivery is for. Waits go with streams, memory and observers. */
export type Audience = 'all' | 'waits' | 'listeners';

/** Filled in by `deliver` as a group's call starts. */
export interface GroupCall {
  handler?: string;
  /** The handler's own options, which override the transport's. */
  retry?: RetryPolicy | undefined;
  hasOwnTimeout?: boolean;
  /** Makes `idle` and shutdown wait for the call no longer. Only while it has not ended. */
  abandon?(): void;
}

/** What the inbox of a real bus offers this package's own transport besides. */
export interface BusInbox extends TransportInbox {
  /** Whether any wait or stream is pending. */
  readonly isWatched?: boolean;
  broadcast(event: TransportEvent, audience?: Audience): Promise<void>;
  deliver(
    group: string,
    event: TransportEvent,
    handler?: string,
    call?: GroupCall,
  ): Promise<TransportResult>;
  /** The most attempts that a member of a group, or the one called `handler`, may ask for. */
  attemptsOf?(group: string, name: string, handler: string | undefined, otherwise: number): number;
  /** How many calls the members of a group can make at once, by their `concurrency`. */
  capacityOf?(group: string, selectors: readonly string[]): number;
  warn?(message: string): void;
  /** A group's handler has failed its last attempt. */
  countFailure?(handler: string): void;
}
