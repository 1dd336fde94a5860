import type { RedisOptions } from 'ioredis';
import { TransportError } from '../../core/index.js';
import { escapeText, isError } from '../../core/shared.js';

const USE_CLUSTER =
  'This server is a node of a Redis Cluster. Pass a Cluster of ioredis as the "connection": ' +
  'new Cluster([{ host, port }], { lazyConnect: true }).';

const SLOT_UNAVAILABLE =
  'The slot of this bus has been on the move, or its shard down, for longer than "timeout". ' +
  'Finish the move, or raise that option.';

/** Whether an error means only that the command's connection was closed or unavailable. */
export function isConnectionClosedError(error: unknown): boolean {
  if (!isError(error)) return false;
  const { name, message } = error;
  return (
    name === 'MaxRetriesPerRequestError' || message === 'Connection is closed.' || isUnsent(error)
  );
}

/** Whether ioredis has refused a command without sending it. */
function isUnsent({ message }: Error): boolean {
  return message.includes('enableOfflineQueue');
}

/**
 * Whether Redis may have run a failed command, because the command was sent but no reply arrived.
 */
export function mayHaveRun(error: unknown): boolean {
  return !isError(error) || (error.name !== 'ReplyError' && !isUnsent(error));
}

/**
 * Builds a `TransportError` from an ioredis error. Keeps only the message, because the original
 * error carries the command, which may contain a password or a payload.
 */
export function toTransportError(
  action: string,
  server: RedisOptions & { readonly isCluster: boolean; readonly isLocated: boolean },
  cause: unknown,
  fix: string,
): TransportError {
  const { host, port, path, password, sentinels, name, isCluster, isLocated } = server;
  const node = isCluster && !isLocated ? "the cluster's nodes" : (path ?? `${host}:${port}`);
  const address = sentinels ? `the Sentinel master ${name}` : node;
  // Leave out the message of a closed-connection error, because the message recommends ioredis
  // options that this transport overrides.
  const error = (isConnectionClosedError(cause) ? undefined : cause) as
    NodeJS.ErrnoException | undefined;
  const reason = error?.message || error?.code || 'the connection is closed';
  // Strip the arguments that Redis quotes in an "unknown command" error, as they may be sensitive.
  const safe = reason.replace(/, with args beginning with.*/s, '').replace(/\.$/, '');
  const hidden = password ? safe.replaceAll(password, '***') : safe;
  const isMisplaced = /^(CROSSSLOT|MOVED|ASK|TRYAGAIN|CLUSTERDOWN) /.test(reason);
  const advice = isMisplaced ? (isCluster ? SLOT_UNAVAILABLE : USE_CLUSTER) : fix;
  return new TransportError(
    `${action} Redis at ${address}: ${escapeText(hidden)}. ${advice}`.trim(),
  );
}
