import type { Pool, PoolConfig } from 'pg';
import { InvalidArgumentError } from '../../core/index.js';
import {
  ANY,
  BOOLEAN,
  FUNCTION,
  isObject,
  isPlainObject,
  type ValidationRule,
} from '../../core/shared.js';
import {
  milliseconds,
  resolveOptions,
  type TransportOptions,
  type WithDefaults,
} from '../../transport/options.js';

export interface PostgresOutboxOptions extends TransportOptions {
  /** A URL, options for a `pg` pool, or the app's own `Pool`, which the transport never closes. */
  connection: string | PoolConfig | Pool;
  /**
   * The schema that holds the tables. Apps with the same schema and bus name share events. Default
   * `'events'`.
   */
  schema?: string | undefined;
  /**
   * Creates or upgrades the tables at boot. With `false`, a missing or old schema fails the boot.
   * Default `true`.
   */
  migrate?: boolean | undefined;
  /**
   * Wakes on LISTEN/NOTIFY. Set to `false` behind a pooler in transaction mode, such as PgBouncer.
   * Default `true`.
   */
  listen?: boolean | undefined;
  /** How often to look for work without a notification, in ms. Default 1,000. */
  pollInterval?: number | undefined;
}

export type Settings = WithDefaults<PostgresOutboxOptions>;

const SCHEMA: ValidationRule = {
  expected: 'a name of 1 to 63 bytes that does not start with "pg_"',
  test: (value) =>
    typeof value === 'string' &&
    /^(?!pg_)[^\0\p{Surrogate}]+$/u.test(value) &&
    Buffer.byteLength(value) <= 63,
};

const OWN_OPTIONS = {
  rules: {
    connection: ANY,
    schema: SCHEMA,
    migrate: BOOLEAN,
    listen: BOOLEAN,
    pollInterval: milliseconds(10),
  },
  defaults: { schema: 'events', migrate: true, listen: true, pollInterval: 1000 },
};

/** Does not use `instanceof`, because the app's pool may come from another copy of `pg`. */
export function isPool(value: unknown): value is Pool {
  return isObject(value) && FUNCTION.test(value.connect) && 'totalCount' in value;
}

export function settingsOf(options: PostgresOutboxOptions): Settings {
  // Check `connection` first and never print its value, which may contain a password.
  const connection: unknown = isObject(options) ? options.connection : undefined;
  const isUrl = typeof connection === 'string' && /^postgres(ql)?:\/\//.test(connection);
  const isPoolOptions = isObject(connection) && isPlainObject(connection);
  if (!isUrl && !isPoolOptions && !isPool(connection)) {
    throw new InvalidArgumentError(
      'postgresOutbox() needs { connection }: a postgres:// URL, with special characters ' +
        'percent-encoded, or the options of a pg Pool, or a pg Pool.',
    );
  }
  return resolveOptions(options, OWN_OPTIONS, 'postgresOutbox()');
}

/** How often an instance renews its registration and its subscriptions, in ms. */
export function heartbeatIntervalOf({ takeoverAfter }: Settings): number {
  return Math.min(takeoverAfter, 30_000);
}
