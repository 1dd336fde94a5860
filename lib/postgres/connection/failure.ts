import { TransportError } from '../../core/index.js';
import { escapeText, isObject } from '../../core/shared.js';

/** Returns the SQLSTATE of an error that the server has sent, and otherwise `undefined`. */
export function sqlStateOf(error: unknown): string | undefined {
  const isFromServer = isObject(error) && 'severity' in error && typeof error.code === 'string';
  return isFromServer ? (error.code as string) : undefined;
}

/**
 * Whether the server is unreachable or is going down. A statement that was under way may have been
 * committed nevertheless.
 */
export function isConnectionFailure(error: unknown): boolean {
  const state = sqlStateOf(error);
  return state === undefined || /^(08|57P|53300)/.test(state);
}

/**
 * Builds a `TransportError` from a driver's error. Keeps only the message, because the original
 * error may carry the statement's parameters, and so a payload. Also keeps the SQLSTATE as `code`,
 * by which an app recognises a transaction that it should retry.
 */
export function toTransportError(action: string, cause: unknown, advice = ''): TransportError {
  const { message, code } = isObject(cause) ? cause : { message: cause, code: undefined };
  const reason = escapeText(String(message || code))
    .replaceAll('\\"', '"')
    .replace(/\.$/, '');
  const error = new TransportError(`${action} PostgreSQL: ${reason}. ${advice}`.trim());
  return Object.assign(error, sqlStateOf(cause) && { code });
}
