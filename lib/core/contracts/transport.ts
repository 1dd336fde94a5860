import type { RetryPolicy } from './retry-policy.js';

/** Carries published events between the instances of an app. */
export interface Transport {
  /**
   * Opens a connection for one bus. Called when the bus is created, and again if the bus's app
   * restarts.
   */
  open(inbox: TransportInbox): TransportConnection;
}

/** The connection between one bus and a transport. */
export interface TransportConnection {
  /**
   * Resolves once the transport is connected and every consumer group joined so far is set up.
   * Rejects if either step fails.
   */
  ready(): Promise<void>;
  /** Resolves when the event is stored. `args` is a private copy that holds only plain data. */
  publish(name: string, args: readonly unknown[]): Promise<void>;
  /**
   * Like `publish`, for an event with a caller-supplied id or with headers. If a transport omits
   * this method, the id and the headers are not sent.
   */
  publishWith?(
    details: Partial<Pick<TransportEvent, 'id' | 'headers'>>,
    name: string,
    args: readonly unknown[],
  ): Promise<void>;
  /**
   * Throws if `publish` would reject the event. Lets a transaction fail before committing rather
   * than after.
   */
  check?(name: string, args: readonly unknown[]): void;
  /**
   * Joins the consumer group `group` for events that match a name or pattern. Returns a function
   * that leaves the group again for that name or pattern.
   */
  join(group: string, selector: string): () => void;
  /**
   * @internal Pauses (`true`) or resumes (`false`) the connection. A paused connection consumes no
   * events for consumer groups, and does not keep an idle process alive. The bus pauses the
   * connection during the part of app startup in which the bus would not learn of a startup
   * failure.
   */
  standBy?(on: boolean): void;
  /** Stops delivering events to listeners. Publishing still works. May be called more than once. */
  stop(): Promise<void>;
  /** Completes pending publishes and acknowledgements, then releases all resources. */
  close(): Promise<void>;
}

/** A published event that a transport delivers to the bus. */
export interface TransportEvent {
  readonly name: string;
  readonly args: readonly unknown[];
  /** The event's id, which is the same on every app instance and for every delivery attempt. */
  readonly id: string;
  /** The number of this delivery attempt, starting at 1. */
  readonly attempt: number;
  /** The event's headers. Absent if the event has no headers. */
  readonly headers?: Readonly<Record<string, string>>;
}

/**
 * The result of delivering an event to a consumer group. Failures have already been reported to
 * `onError`.
 */
export type TransportResult =
  /** A group member handled the event, or every member's filter skipped the event. */
  | { readonly status: 'handled' }
  /** This instance no longer has a member of the group. Leave the event for another instance. */
  | { readonly status: 'absent' }
  /** The payload failed schema validation, so the event should not be retried. */
  | { readonly status: 'invalid'; readonly error: unknown }
  | { readonly status: 'failed'; readonly error: unknown; readonly handler: string };

/** The interface through which a transport delivers incoming events to a bus. */
export interface TransportInbox {
  /** The name of the bus: `'default'`, unless the app configured another name. */
  readonly bus: string;
  /**
   * True until the app's handlers are bound. A consumer group joined during this time must receive
   * every event published since `Transport.open` was called.
   */
  readonly starting: boolean;
  /** Whether a name or pattern selects the event `name`. */
  matches(selector: string, name: string): boolean;
  /**
   * Whether the event has any receiver outside a consumer group. If not, the transport can skip
   * decoding the event for `broadcast`.
   */
  wants(name: string): boolean;
  /**
   * Delivers an event to every receiver outside a consumer group. Resolves when the listeners have
   * settled. Throws if the payload fails schema validation.
   */
  broadcast(event: TransportEvent): Promise<void>;
  /**
   * Delivers an event to one member of a consumer group, preferring the member named `handler` if
   * this instance has that member.
   */
  deliver(group: string, event: TransportEvent, handler?: string): Promise<TransportResult>;
  /** Reports an error to the bus's `onError`, optionally with the event that the error concerns. */
  report(error: unknown, event?: Pick<TransportEvent, 'name' | 'id'>): void;
}

/**
 * Selects who receives a broadcast event: `'listeners'` for listeners only, `'waits'` for all other
 * receivers (calls such as `waitFor()`, streams, retained events and observers), or `'all'`.
 */
export type Audience = 'all' | 'waits' | 'listeners';

/** An out-parameter that `deliver` fills in when a consumer group's handler starts. */
export interface GroupCall {
  handler?: string;
  /** The handler's `retry` option, which overrides the transport's retry settings. */
  retry?: RetryPolicy | undefined;
  /** Whether the handler has a `timeout` option, which overrides the transport's timeout. */
  hasOwnTimeout?: boolean;
  /** Stops `idle` and shutdown from waiting for the call. Valid only until the call ends. */
  abandon?(): void;
}

/** The extra inbox methods that a real bus provides for this package's own transports. */
export interface BusInbox extends TransportInbox {
  /** Whether the bus has an open event stream or a pending call such as `waitFor()`. */
  readonly isWatched?: boolean;
  /** Whether the app has yet to finish its startup hooks. Stays true for longer than `starting`. */
  readonly isBeforeAppReady?: boolean;
  broadcast(event: TransportEvent, audience?: Audience): Promise<void>;
  deliver(
    group: string,
    event: TransportEvent,
    handler?: string,
    call?: GroupCall,
  ): Promise<TransportResult>;
  /**
   * Returns how many attempts an event gets: the `retry.attempts` of the group member named
   * `handler`, or else the highest value among the group's members. A member without a `retry`
   * option counts as having `otherwise` attempts.
   */
  attemptsOf?(group: string, name: string, handler: string | undefined, otherwise: number): number;
  /** The total `concurrency` of a consumer group's members on this instance. */
  capacityOf?(group: string, selectors: readonly string[]): number;
  /** Whether any member of a consumer group on this instance has a `key` option. */
  hasKey?(group: string, selectors: readonly string[]): boolean;
  /**
   * Returns the `key` that a consumer group gives an event. Returns `undefined` if the event has no
   * key, or if computing the key fails. Delivering the event then reports that failure.
   */
  keyOf?(group: string, event: TransportEvent): string | undefined;
  warn?(message: string): void;
  /**
   * Counts a failure in the handler's stats. Call this after a group handler's last attempt has
   * failed.
   */
  countFailure?(handler: string): void;
}
