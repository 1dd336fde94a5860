import { InvalidArgumentError } from '../common/errors.js';
import {
  ANY,
  BOOLEAN,
  check,
  checkOptions,
  COUNT,
  COUNT_OR_INFINITY,
  DURATION,
  FINITE_DURATION,
  FUNCTION,
  type ValidationRule,
  type ValidationRules,
} from '../common/option-rules.js';
import { isObject } from '../support/values.js';
import type { RetryPolicy } from './retry-policy.js';

/**
 * The flow control options of a listener, which determine when and how often the listener is
 * called.
 */
export interface FlowSettings {
  readonly defer?: boolean | 'task';
  readonly concurrency?: number;
  readonly key?: (...args: unknown[]) => unknown;
  readonly debounce?: number | { readonly wait: number; readonly maxWait?: number };
  readonly batch?: { readonly size: number; readonly wait: number };
  readonly retry?: RetryPolicy;
  readonly timeout?: number;
  readonly maxQueued?: number;
}

const RETRY_DELAY: ValidationRule = {
  expected: `${FINITE_DURATION.expected}, or a function that returns one`,
  test: (value) => FINITE_DURATION.test(value) || FUNCTION.test(value),
};

const RULES = {
  defer: {
    expected: "a boolean or 'task'",
    test: (value) => value === 'task' || BOOLEAN.test(value),
  },
  concurrency: COUNT_OR_INFINITY,
  key: FUNCTION,
  debounce: {
    expected: `${FINITE_DURATION.expected}, or { wait, maxWait? }`,
    test: (value) => isObject(value) || FINITE_DURATION.test(value),
  },
  batch: { expected: '{ size, wait }', test: isObject },
  retry: { expected: '{ attempts, delay?, when? }', test: isObject },
  timeout: {
    expected: 'a number of milliseconds above 0',
    test: (value) => DURATION.test(value) && value !== 0,
  },
  maxQueued: {
    expected: 'a whole number of 0 or more',
    test: (value) => value === 0 || COUNT_OR_INFINITY.test(value),
  },
} satisfies Record<keyof FlowSettings, ValidationRule>;

/** Rules for the fields of object-valued options, as `[required fields, optional fields]`. */
const FIELDS: Partial<Record<keyof FlowSettings, [ValidationRules, ValidationRules]>> = {
  debounce: [{ wait: FINITE_DURATION }, { maxWait: DURATION }],
  batch: [{ size: COUNT, wait: FINITE_DURATION }, {}],
  retry: [{ attempts: COUNT_OR_INFINITY }, { delay: RETRY_DELAY, when: FUNCTION }],
};

const NAMES = Object.keys(RULES) as (keyof FlowSettings)[];

/**
 * The flow control entries in the validation rules for listener options. Every option except
 * `defer` accepts any value here, because `checkFlow` validates the values later, with error
 * messages that name the handler.
 */
export const FLOW_OPTIONS: ValidationRules = Object.fromEntries(
  NAMES.map((name) => [name, name === 'defer' ? RULES.defer : ANY]),
);

export function usesFlow(settings: FlowSettings): boolean {
  for (const name in settings) {
    const value = settings[name as keyof FlowSettings];
    if (name === 'defer' ? value : name in RULES && value !== undefined) return true;
  }
  return false;
}

/** Whether the listener collects events over a time window, as `debounce` and `batch` do. */
export function hasWindow({ debounce, batch }: FlowSettings): boolean {
  return (debounce ?? batch) !== undefined;
}

export function hasQueue({ concurrency, key, debounce, batch }: FlowSettings): boolean {
  return (concurrency ?? key ?? debounce ?? batch) !== undefined;
}

/**
 * Throws `InvalidArgumentError` for invalid or conflicting flow control options.
 *
 * @param owner The listener's name, for the error message.
 */
export function checkFlow(
  settings: FlowSettings & { group?: string; afterCommit?: boolean },
  owner: string,
): void {
  for (const name of NAMES) {
    const value: unknown = settings[name];
    if (value !== undefined) check(value, RULES[name], `option "${name}" of ${owner}`);
    const [required, optional] = FIELDS[name] ?? [];
    if (!required || !isObject(value)) continue;
    checkOptions(value, { ...required, ...optional }, `"${name}" of ${owner}`);
    for (const [field, rule] of Object.entries(required))
      check(value[field], rule, `option "${name}.${field}" of ${owner}`);
  }
  const conflict = conflictIn(settings);
  if (conflict !== undefined) throw new InvalidArgumentError(`${owner} has ${conflict}`);
}

function conflictIn(settings: Parameters<typeof checkFlow>[0]): string | undefined {
  const { debounce, batch, group, afterCommit, maxQueued } = settings;
  const window = debounce === undefined ? 'batch' : 'debounce';
  if (debounce !== undefined && batch !== undefined) {
    return 'both "debounce" and "batch". Keep "debounce" for the last event alone, or "batch" for all.';
  }
  if (group !== undefined && hasWindow(settings)) {
    return `both "group" and "${window}", which could not hold across a group's replicas. Remove one of them.`;
  }
  if (afterCommit === false && hasWindow(settings)) {
    return `"afterCommit: false", but "${window}" always waits for the commit. Remove "afterCommit".`;
  }
  if (typeof debounce === 'object' && (debounce.maxWait ?? Infinity) < debounce.wait) {
    return 'a "debounce.maxWait" below its "wait". Raise it, or leave it out.';
  }
  return maxQueued !== undefined && !hasQueue(settings) && settings.retry === undefined
    ? '"maxQueued", but no queue. Add "concurrency", "key", "debounce", "batch" or "retry", or remove it.'
    : undefined;
}

/**
 * Serialises flow control options to a cache key. Several `@OnEvent` decorators on one method may
 * share a debounce or batch window if their cache keys are equal. A function option is serialised
 * as its source text, so that decorators with different `key` functions do not merge their events.
 */
export function describeFlow(settings: FlowSettings): string {
  const flatten = (value: unknown): unknown =>
    isObject(value)
      ? Object.entries(value)
          .filter(([, field]) => field !== undefined)
          .map(([name, field]) => `${name} ${String(field)}`)
          .sort()
      : String(value);
  return JSON.stringify(NAMES.map((name) => flatten(settings[name])));
}
