import {
  BOOLEAN,
  check,
  checkOptions,
  COUNT,
  DURATION,
  FUNCTION,
  quote,
  type ValidationRule,
  type ValidationRules,
} from '../core/shared.js';

/** The options that mean the same for Redis and for PostgreSQL. */
export interface TransportOptions {
  /**
   * Set to `false` so that this instance creates no group and consumes no group's events, as in a
   * script. Default `true`.
   */
  consume?: boolean | undefined;
  /**
   * How many events of a group one instance handles at a time: a number, or a function of the
   * group's name. Default 16.
   */
  concurrency?: number | ((group: string) => number) | undefined;
  /**
   * Total attempts, including the first, before a group's event becomes a dead letter. Default 5.
   */
  maxAttempts?: number | undefined;
  /**
   * The delay before the first retry, in ms. Doubles with each retry, up to `takeoverAfter`.
   * Default 1,000.
   */
  retryDelay?: number | undefined;
  /**
   * Decides what follows a failed attempt. Return the delay in ms before the next attempt (hours
   * are fine), `false` to make the event a dead letter now, or `undefined` for the default backoff.
   * `maxAttempts` still applies.
   */
  retry?:
    | ((failure: { error: unknown; group: string; attempt: number }) => number | false | undefined)
    | undefined;
  /**
   * How long a group's handler may run, in ms, before the attempt counts as failed and frees its
   * concurrency slot: a number, or a function of the group's name. Default: no timeout.
   */
  handlerTimeout?: number | ((group: string) => number | undefined) | undefined;
  /**
   * How long an instance may go without a heartbeat, in ms, before other instances treat it as dead
   * and process its unfinished events. Default 30,000.
   */
  takeoverAfter?: number | undefined;
  /** The maximum size in bytes of an event's name plus serialised arguments. Default 1 MiB. */
  maxEventSize?: number | undefined;
  /** The ms to wait for a connection, and then again for a reply from the server. Default 5,000. */
  timeout?: number | undefined;
}

/** Options after the defaults have been applied. */
export type WithDefaults<Options> = {
  readonly [K in keyof Options]-?: NonNullable<Options[K]>;
};

export type TransportSettings = WithDefaults<TransportOptions>;

const DEFAULTS: TransportSettings = {
  consume: true,
  concurrency: 16,
  maxAttempts: 5,
  retryDelay: 1000,
  retry: () => undefined,
  handlerTimeout: Infinity,
  takeoverAfter: 30_000,
  maxEventSize: 1024 * 1024,
  timeout: 5000,
};

const DAY = 86_400_000;

export function milliseconds(least: number): ValidationRule {
  return {
    expected: `a whole number of milliseconds from ${least} to ${DAY}`,
    test: (value) => Number.isInteger(value) && Number(value) >= least && Number(value) <= DAY,
  };
}

function orFunctionOfGroup({ expected, test }: ValidationRule): ValidationRule {
  return {
    expected: `${expected}, or a function that gives one`,
    test: (value) => typeof value === 'function' || test(value),
  };
}

const TIMEOUT: ValidationRule = {
  expected: 'a number of milliseconds above 0',
  test: (value) => typeof value === 'number' && value > 0,
};

export const RETRY_RESULT: ValidationRule = {
  expected: 'a number of milliseconds, false or undefined',
  test: (value) =>
    value === undefined ||
    value === false ||
    (DURATION.test(value) && Number(value) <= Number.MAX_SAFE_INTEGER),
};

const RULES: ValidationRules = {
  consume: BOOLEAN,
  concurrency: orFunctionOfGroup(COUNT),
  handlerTimeout: orFunctionOfGroup(TIMEOUT),
  retry: FUNCTION,
  maxAttempts: COUNT,
  retryDelay: milliseconds(0),
  takeoverAfter: milliseconds(100),
  maxEventSize: COUNT,
  timeout: milliseconds(1),
};

/**
 * Validates a transport's options and applies the defaults.
 *
 * @param own The rules and defaults of the options that only this transport has.
 * @param owner The function that received the options, for error messages.
 */
export function resolveOptions<Options extends TransportOptions>(
  options: Options,
  own: { readonly rules: ValidationRules; readonly defaults: Partial<Options> },
  owner: string,
): WithDefaults<Options> {
  checkOptions(options, { ...own.rules, ...RULES }, owner);
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return { ...DEFAULTS, ...own.defaults, ...Object.fromEntries(given) } as WithDefaults<Options>;
}

export function concurrencyOf({ concurrency }: TransportSettings, group: string): number {
  const limit = typeof concurrency === 'function' ? concurrency(group) : concurrency;
  check(limit, COUNT, `"concurrency" of the group ${quote(group)}`);
  return limit;
}

export function handlerTimeoutOf({ handlerTimeout }: TransportSettings, group: string): number {
  const limit =
    (typeof handlerTimeout === 'function' ? handlerTimeout(group) : handlerTimeout) ?? Infinity;
  check(limit, TIMEOUT, `"handlerTimeout" of the group ${quote(group)}`);
  return limit;
}
