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

/** The names and patterns of a list or of a lone selector, as given. */
export function listParts(selector: unknown, argument: string): Name[] {
  if (!Array.isArray(selector)) return [checkName(selector, argument)];
  return Array.from(selector, (part, index) => checkName(part, `${argument}[${index}]`));
}

/** The distinct names and patterns of a selector, which must have at least one. */
export function parseSelector(selector: unknown, argument = 'selector'): Name[] {
  if (isName(selector)) return [selector];
  const parts = [...new Set(listParts(selector, argument))];
  if (parts.length > 0) return parts;
  throw new InvalidArgumentError(`The "${argument}" must name at least one event, but is [].`);
}

export function isPattern(part: Name): boolean {
  return typeof part === 'string' && part.includes('*') && /(?:^|\.)\*\*?(?:\.|$)/.test(part);
}

/** Whether a `*` in it is part of a plain segment, as in `user:*`. */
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

/** A symbol has no segments, so only `**` selects it. */
function segmentsOf(name: Name): string[] {
  return typeof name === 'string' ? name.split('.') : [];
}

/** Only ever goes back to the latest `**`, so it takes at most pattern × name steps. */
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

/** Is told when a table starts and stops caring about a name or pattern. */
export interface SelectorTracker {
  addInterest(name: Name): void;
  removeInterest(name: Name): void;
}

/** One value per name or pattern, which can be looked up by the name of an event. */
export class SelectorMap<T> {
  readonly byPart = new Map<Name, T>();
  readonly patterns = new Map<Name, { readonly segments: string[]; readonly value: T }>();

  /**
   * @param checker Is shown each part that has a `*` in it.
   * @param literal Takes every part as a name, as other people's emitters do.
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

  /** The values of every part that selects the event `name`. */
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

  /** For the listener queries: what a name reaches, what is under a pattern, or everything. */
  query(part: Name | undefined): T[] {
    if (part === undefined) return [...this.byPart.values()];
    if (!isPattern(part)) return this.matching(part);
    const value = this.byPart.get(part);
    return value === undefined ? [] : [value];
  }
}
