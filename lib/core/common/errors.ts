import type { Envelope } from './envelope.js';
import { quote } from '../support/text.js';
import { isError } from '../support/values.js';
import type { SchemaIssue } from './standard-schema.js';

/** The base of every error that this library raises. No message holds a payload. */
export class TypedEventsError extends Error {
  override name = 'TypedEventsError';
}

/** A function was given an argument or option that it cannot use. */
export class InvalidArgumentError extends TypedEventsError {
  override name = 'InvalidArgumentError';
}

/** A payload failed its schema, or cannot be published. */
export class InvalidEventError extends TypedEventsError {
  override name = 'InvalidEventError';
  /** What the validator said. Kept out of the message, because validators quote the values. */
  declare readonly issues: readonly SchemaIssue[];

  constructor(
    message: string,
    /** The name of the refused event. */
    readonly event: string | symbol,
    issues: readonly SchemaIssue[] = [],
  ) {
    super(message);
    Object.defineProperty(this, 'issues', { value: issues });
  }
}

/** A wait, or `idle`, ran out of time. */
export class WaitTimeoutError extends TypedEventsError {
  override name = 'WaitTimeoutError';
}

/** An attempt of a listener outlasted its `timeout`. */
export class HandlerTimeoutError extends TypedEventsError {
  override name = 'HandlerTimeoutError';
}

/** An event stands for a failure (`rejectOn`, or an unheard `error`), but holds no `Error`. */
export class FailureEventError extends TypedEventsError {
  override name = 'FailureEventError';
  /** The event. Not enumerable, so that logging the error does not log the payload. */
  declare readonly envelope: Envelope;

  constructor(envelope: Envelope, consequence: string) {
    super(`The event ${quote(envelope.name)} ${consequence} It is in this error's "envelope".`);
    Object.defineProperty(this, 'envelope', { value: envelope });
  }
}

/** The bus closed before the work could be done. */
export class BusClosedError extends TypedEventsError {
  override name = 'BusClosedError';
}

/** Startup awaits an event that nothing is left to emit. */
export class StartupDeadlockError extends TypedEventsError {
  override name = 'StartupDeadlockError';
}

/** Listeners emitted each other's events synchronously without end, or one awaits its own queue. */
export class EventCycleError extends TypedEventsError {
  override name = 'EventCycleError';
}

/** Events came faster than they were consumed, and a bounded buffer is full. */
export class BufferOverflowError extends TypedEventsError {
  override name = 'BufferOverflowError';
}

/** A transport could not connect, store or read. */
export class TransportError extends TypedEventsError {
  override name = 'TransportError';
}

/** The error that an event stands for: its payload if that is one, else one that carries it. */
export function errorOf(event: Envelope, consequence: string): Error {
  return isError(event.payload) ? event.payload : new FailureEventError(event, consequence);
}
