import type { DeliveryMetadata } from '../common/envelope.js';
import { InvalidEventError } from '../common/errors.js';
import { ANY, type ValidationRules, TEXT } from '../common/option-rules.js';
import { quote } from '../support/text.js';
import { isObject, isPlainObject } from '../support/values.js';

const MAX_ID_LENGTH = 256;
const MAX_HEADERS = 64;
const MAX_HEADER_CHARACTERS = 16_384;
const MAX_DELAY = 100 * 365.25 * 86_400_000;

export const DETAIL_RULES: ValidationRules = {
  id: {
    expected: `a string of 1 to ${MAX_ID_LENGTH} characters`,
    test: (value) =>
      TEXT.test(value) &&
      (value as string).length <= MAX_ID_LENGTH &&
      !/\p{Surrogate}/u.test(value as string),
  },
  headers: ANY,
  delay: {
    expected: 'a number of milliseconds, at most 100 years',
    test: (value) => Number.isFinite(value) && (value as number) <= MAX_DELAY,
  },
  transaction: ANY,
};

/**
 * Merges and validates the headers of an event. Returns `undefined` if there are none. Error
 * messages never include header values.
 *
 * @param sources Later sources override earlier sources. A header whose value is `undefined` is
 * omitted.
 */
export function mergeHeaders(name: string, ...sources: unknown[]): DeliveryMetadata['headers'] {
  const refuse = (problem: string): never => {
    throw new InvalidEventError(`Cannot publish ${quote(name)}: ${problem}`, name);
  };
  const headers = new Map<string, string>();
  for (const source of sources) {
    if (source === undefined) continue;
    if (!isObject(source) || !isPlainObject(source)) {
      refuse(
        'its headers must be a plain object of strings. A "headers" function must be synchronous.',
      );
    }
    for (const [key, value] of Object.entries(source as object)) {
      if (typeof value === 'string') headers.set(key, value);
      else if (value !== undefined) refuse(`its header ${quote(key)} is no string. Convert it.`);
    }
  }
  const size = [...headers].flat().join('').length;
  if (headers.size > MAX_HEADERS || size > MAX_HEADER_CHARACTERS) {
    refuse(
      `it has ${headers.size} headers of ${size} characters, and may have ${MAX_HEADERS} of ` +
        `${MAX_HEADER_CHARACTERS} in all. Put data in the payload.`,
    );
  }
  return headers.size > 0 ? Object.fromEntries(headers) : undefined;
}
