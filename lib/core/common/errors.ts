import type { Envelope } from './envelope.js';
import { quote } from '../support/text.js';
import { isError } from '../support/values.js';
import type { SchemaIssue } from './standard-schema.js';

/**
 * The base class of every error that this library throws. Messages never include an event payload.
 */
export class TypedEventsError extends Error {
  override name = 'TypedEventsError';
}

/** Thrown when a function receives an invalid argument or option. */
export class InvalidArgumentError extends TypedEventsError {
  override name = 'InvalidArgumentError';
}

/** Thrown when an event's payload fails schema validation or cannot be published. */
export class InvalidEventError extends TypedEventsError {
  override name = 'InvalidEventError';
  /**
   * The issues that the schema validator reported. They are left out of `message`, because
   * validators quote payload values.
   */
  declare readonly issues: readonly SchemaIssue[];

  constructor(
    message: string,
    /** The name of the invalid event. */
    readonly event: string | symbol,
    issues: readonly SchemaIssue[] = [],
  ) {
    super(message);
    Object.defineProperty(this, 'issues', { value: issues });
  }
}

/** Thrown when a method such as `waitFor()` or `idle()` times out. */
export class WaitTimeoutError extends TypedEventsError {
  override name = 'WaitTimeoutError';
}

/** Thrown when one attempt of a listener runs longer than the listener's `timeout` option. */
export class HandlerTimeoutError extends TypedEventsError {
  override name = 'HandlerTimeoutError';
}

/**
 * The error for a failure event whose payload is not an `Error`. A failure event is an event that
 * matches the `rejectOn` option, or an `error` event that has no listener.
 */
export class FailureEventError extends TypedEventsError {
  override name = 'FailureEventError';
  /**
   * The event that signalled the failure. Not enumerable, so that logging the error does not log
   * the payload.
   */
  declare readonly envelope: Envelope;

  constructor(envelope: Envelope, consequence: string) {
    super(`The event ${quote(envelope.name)} ${consequence} It is in this error's "envelope".`);
    Object.defineProperty(this, 'envelope', { value: envelope });
  }
}

/** Thrown when the bus closes before an operation can complete, or is already closed. */
export class BusClosedError extends TypedEventsError {
  override name = 'BusClosedError';
}

/** Thrown when application startup is blocked on an event that no remaining code can emit. */
export class StartupDeadlockError extends TypedEventsError {
  override name = 'StartupDeadlockError';
}

/**
 * Thrown when listeners emit each other's events in an endless synchronous loop, or when a listener
 * deadlocks by awaiting an emit that is queued behind the listener itself.
 */
export class EventCycleError extends TypedEventsError {
  override name = 'EventCycleError';
}

/** Thrown when events arrive faster than they are consumed and a bounded buffer is full. */
export class BufferOverflowError extends TypedEventsError {
  override name = 'BufferOverflowError';
}

/** Thrown when a transport cannot connect, or cannot store or read events. */
export class TransportError extends TypedEventsError {
  override name = 'TransportError';
}

/**
 * Returns the event's payload if the payload is an `Error`. Otherwise wraps the event in a
 * `FailureEventError`.
 */
export function errorOf(event: Envelope, consequence: string): Error {
  return isError(event.payload) ? event.payload : new FailureEventError(event, consequence);
}
