import { InvalidArgumentError } from './errors.js';
import { quote, describeValue } from '../support/text.js';
import { isObject } from '../support/values.js';

/**
 * A check for an argument or option. `expected` describes the valid values in the error message.
 */
export interface ValidationRule {
  readonly expected: string;
  readonly test: (value: unknown) => boolean;
}

export type ValidationRules = Readonly<Record<string, ValidationRule>>;

/** Accepts any value. For options that are validated separately, by the code that uses them. */
export const ANY: ValidationRule = { expected: 'anything', test: () => true };
export const BOOLEAN: ValidationRule = {
  expected: 'a boolean',
  test: (value) => typeof value === 'boolean',
};
export const FUNCTION: ValidationRule = {
  expected: 'a function',
  test: (value) => typeof value === 'function',
};
export const TEXT: ValidationRule = {
  expected: 'a non-empty string',
  test: (value) => typeof value === 'string' && value !== '',
};
export const DURATION: ValidationRule = {
  expected: 'a number of milliseconds from 0 to Infinity',
  test: (value) => typeof value === 'number' && value >= 0,
};
export const FINITE_DURATION: ValidationRule = {
  expected: 'a finite number of milliseconds, 0 or more',
  test: (value) => DURATION.test(value) && value !== Infinity,
};
export const COUNT: ValidationRule = {
  expected: 'a whole number of 1 or more',
  test: (value) => Number.isInteger(value) && (value as number) >= 1,
};
export const COUNT_OR_INFINITY: ValidationRule = {
  expected: COUNT.expected,
  test: (value) => value === Infinity || COUNT.test(value),
};
export const SIGNAL: ValidationRule = {
  expected: 'an AbortSignal',
  test: (value) => isObject(value) && 'aborted' in value && FUNCTION.test(value.addEventListener),
};

const NO_LISTENER_LIMIT = 'None is needed: there is no listener limit and no warning. Remove it.';
const USE_TASK = `To run as late as before, use the listener option "defer: 'task'".`;
const USE_DEBUG = 'Use the bus option "debug" to see subscriptions and removals.';

/**
 * Migration advice for options of @nestjs/event-emitter, EventEmitter2 and p-event that this
 * library does not have.
 */
const REPLACEMENTS = new Map([
  ['wildcard', 'None is needed: patterns such as "order.*" always work. Remove it.'],
  ['delimiter', 'None is needed if names use ".", the only delimiter. Rename those that do not.'],
  ['maxListeners', NO_LISTENER_LIMIT],
  ['verboseMemoryLeak', NO_LISTENER_LIMIT],
  ['newListener', USE_DEBUG],
  ['removeListener', USE_DEBUG],
  ['ignoreErrors', 'Listen to "error" instead: only an "error" event that nobody hears throws.'],
  ['inheritRequestContextId', 'Use the module option "requestOf".'],
  ['async', `${USE_TASK} "defer: true" runs sooner. An async listener needs no option.`],
  ['nextTick', 'Use the listener option "defer: true". An async listener needs no option.'],
  ['promisify', `It postponed the listener. ${USE_TASK} None is needed to track a promise.`],
  ['objectify', 'None is needed: on() returns the function that unsubscribes. Remove it.'],
  ['prependListener', 'Use the listener option "priority": higher runs first, and 0 is default.'],
  ['rejectionEvents', 'Use "rejectOn".'],
  ['resolutionEvents', 'Use "endOn".'],
  ['resolveImmediately', 'Use iterate() or iterateEvents(), which give each event as it comes.'],
  ['count', 'Pass the count as an argument: waitForMany(selector, count).'],
]);

export function check(value: unknown, rule: ValidationRule, subject: string): void {
  if (rule.test(value)) return;
  throw new InvalidArgumentError(
    `The ${subject} must be ${rule.expected}, but is ${describeValue(value)}.`,
  );
}

/**
 * Throws `InvalidArgumentError` for an unknown or invalid option.
 *
 * @param owner The function that received the options, for the error message.
 */
export function checkOptions(options: unknown, rules: ValidationRules, owner: string): void {
  if (options === undefined) return;
  if (!isObject(options) || Array.isArray(options)) {
    throw new InvalidArgumentError(
      `The "options" of ${owner} must be an object, but are ${describeValue(options)}.`,
    );
  }
  for (const key of Object.keys(options)) {
    const rule = Object.hasOwn(rules, key) ? rules[key] : undefined;
    if (rule === undefined) {
      const fix = REPLACEMENTS.get(key) ?? `Its options are: ${Object.keys(rules).join(', ')}.`;
      throw new InvalidArgumentError(`${owner} has no option ${quote(key)}. ${fix}`);
    }
    const value = options[key];
    if (value !== undefined && !rule.test(value)) check(value, rule, `option "${key}" of ${owner}`);
  }
}
