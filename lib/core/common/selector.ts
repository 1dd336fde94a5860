import type { Name } from './envelope.js';
import { InvalidArgumentError } from './errors.js';
import { describeValue } from '../support/text.js';
import { isObject } from '../support/values.js';

function isName(value: unknown): value is Name {
  return typeof value === 'string' || typeof value === 'symbol';
}

export function checkName(value: unknown, argument = 'name'): Name {
  if (isName(value)) return value;
  throw new InvalidArgumentError(
    `The "${argument}" must be a string or a symbol, but is ${describeValue(value)}.` +
      hintFor(value),
  );
}

function hintFor(value: unknown): string {
  if (value === undefined) return ' If it is an imported constant, look for a circular import.';
  return typeof value === 'function' || (isObject(value) && !Array.isArray(value))
    ? ' An event goes by a name, and an instance can be its payload: write ' +
        "emit('order.created', new OrderCreated()) and @OnEvent('order.created')."
    : '';
}

/**
 * Converts a selector to an array of event names and patterns, keeping order and duplicates. Each
 * name or pattern is called a "part" of the selector.
 */
export function listParts(selector: unknown, argument: string): Name[] {
  if (!Array.isArray(selector)) return [checkName(selector, argument)];
  return Array.from(selector, (part, index) => checkName(part, `${argument}[${index}]`));
}

/** Returns a selector's names and patterns without duplicates. Throws if the selector is empty. */
export function parseSelector(selector: unknown, argument = 'selector'): Name[] {
  if (isName(selector)) return [selector];
  const parts = [...new Set(listParts(selector, argument))];
  if (parts.length > 0) return parts;
  throw new InvalidArgumentError(`The "${argument}" must name at least one event, but is [].`);
}

export function isPattern(part: Name): boolean {
  return typeof part === 'string' && part.includes('*') && /(?:^|\.)\*\*?(?:\.|$)/.test(part);
}

/** Whether `part` has a `*` inside a segment, as in `user:*`, where the `*` is not a wildcard. */
export function hasLiteralAsterisk(part: Name): boolean {
  return typeof part === 'string' && part.includes('*') && /[^.*]\*|\*[^.*]|\*{3}/.test(part);
}

/** Whether a name or pattern selects the event `name`. */
export function covers(part: Name, name: Name): boolean {
  return part === name || (isPattern(part) && matches(segmentsOf(part), segmentsOf(name)));
}

export function coversAny(parts: readonly Name[], name: Name): boolean {
  return parts.some((part) => covers(part, name));
}

/**
 * Splits a name at each dot. A symbol has no segments, so the only pattern that matches a symbol is
 * `**`.
 */
function segmentsOf(name: Name): string[] {
  return typeof name === 'string' ? name.split('.') : [];
}

/**
 * Matches a name's segments against a pattern's. Backtracks only to the most recent `**`, so the
 * worst case is O(pattern length × name length).
 */
function matches(pattern: readonly string[], name: readonly string[]): boolean {
  let patternIndex = 0;
  let nameIndex = 0;
  let afterGlob = -1;
  let globEnd = 0;
  while (nameIndex < name.length) {
    const segment = pattern[patternIndex];
    if (segment === '**') {
      afterGlob = ++patternIndex;
      globEnd = nameIndex;
    } else if (segment === '*' || segment === name[nameIndex]) {
      patternIndex++;
      nameIndex++;
    } else if (afterGlob >= 0) {
      patternIndex = afterGlob;
      nameIndex = ++globEnd;
    } else {
      return false;
    }
  }
  while (pattern[patternIndex] === '**') patternIndex++;
  return patternIndex === pattern.length;
}

/** Notified when a name or pattern is added to or removed from a `SelectorMap`. */
export interface SelectorTracker {
  addInterest(name: Name): void;
  removeInterest(name: Name): void;
}

/** A map keyed by event name or pattern, which can find all the values that match an event name. */
export class SelectorMap<T> {
  readonly byPart = new Map<Name, T>();
  readonly patterns = new Map<Name, { readonly segments: string[]; readonly value: T }>();

  /**
   * @param checker Called for each added key that contains a `*`, to warn about misplaced
   * wildcards.
   * @param literal Treats every key as an exact name with no wildcards, as third-party emitters do.
   */
  constructor(
    private readonly interest: SelectorTracker | undefined,
    private readonly checker: { checkSelector(part: Name): void } | undefined,
    private readonly literal = false,
  ) {}

  add(part: Name, value: T): T {
    this.interest?.addInterest(part);
    if (!this.literal && typeof part === 'string' && part.includes('*')) {
      this.checker?.checkSelector(part);
      if (isPattern(part)) this.patterns.set(part, { segments: segmentsOf(part), value });
    }
    this.byPart.set(part, value);
    return value;
  }

  delete(part: Name): void {
    this.byPart.delete(part);
    if (this.patterns.size > 0) this.patterns.delete(part);
    this.interest?.removeInterest(part);
  }

  /** Returns the values of all names and patterns that match the event `name`. */
  matching(name: Name): T[] {
    const exact = this.byPart.get(name);
    const found: T[] = exact === undefined ? [] : [exact];
    if (this.patterns.size === 0) return found;
    const segments = segmentsOf(name);
    for (const pattern of this.patterns.values()) {
      if (pattern.value !== exact && matches(pattern.segments, segments)) found.push(pattern.value);
    }
    return found;
  }

  /**
   * The lookup behind queries such as `listenerCount`. For a name, returns all matching values. For
   * a pattern, returns the value stored under that exact pattern. For `undefined`, returns all
   * values.
   */
  query(part: Name | undefined): T[] {
    if (part === undefined) return [...this.byPart.values()];
    if (!isPattern(part)) return this.matching(part);
    const value = this.byPart.get(part);
    return value === undefined ? [] : [value];
  }
}
