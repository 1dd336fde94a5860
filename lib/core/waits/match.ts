import { InvalidArgumentError } from '../common/errors.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { isObject, isPlainObject, kindOf } from '../support/values.js';

const MAX_DEPTH = 32;

/**
 * One comparison of a `match`: the payload's value at `path` must equal `expected`. `kind` says
 * whether to compare the value itself, its timestamp, or only whether it is an object.
 */
export interface Condition {
  readonly path: readonly PropertyKey[];
  readonly kind: 'value' | 'date' | 'object';
  readonly expected: unknown;
}

/** Flattens a `match` option, which is a partial payload, into a list of conditions. */
export function conditionsOf(match: unknown): Condition[] {
  const conditions: Condition[] = [];
  flatten(match, [], conditions);
  return conditions;
}

function flatten(match: unknown, path: readonly PropertyKey[], into: Condition[]): unknown {
  if (!isObject(match)) return into.push({ path, kind: 'value', expected: match });
  if (path.length >= MAX_DEPTH) {
    throw new InvalidArgumentError(
      `The option "match" is circular, or more than ${MAX_DEPTH} levels deep. ` +
        'Give only the fields that identify the event.',
    );
  }
  const isPlain = isPlainObject(match);
  if (!isPlain && kindOf(match) === 'Date')
    return into.push({ path, kind: 'date', expected: Number(match) });
  const keys: PropertyKey[] = Object.keys(match);
  if (keys.length > 1) keys.sort();
  for (const key of Object.getOwnPropertySymbols(match))
    if (isEnumerable(match, key)) keys.push(key);
  if (Array.isArray(match) || ArrayBuffer.isView(match)) keys.push('length');
  if (keys.length > 0) return keys.forEach((key) => flatten(match[key], [...path, key], into));
  // There are no fields to compare: `{}` matches any object, and a Map or similar object matches by
  // identity.
  return into.push(
    isPlain ? { path, kind: 'object', expected: true } : { path, kind: 'value', expected: match },
  );
}

function isEnumerable(object: object, key: PropertyKey): boolean {
  return Object.prototype.propertyIsEnumerable.call(object, key);
}

/** Returns the payload's value at a path. A getter that throws counts as a missing field. */
export function valueAt(payload: unknown, path: readonly PropertyKey[]): unknown {
  try {
    let value = payload;
    for (const key of path) value = (value as Record<PropertyKey, unknown> | undefined)?.[key];
    return value;
  } catch {
    return undefined;
  }
}

function comparableValue(payload: unknown, { path, kind }: Omit<Condition, 'expected'>): unknown {
  const value = valueAt(payload, path);
  if (kind === 'value') return value;
  if (kind === 'object') return isObject(value);
  return kindOf(value) === 'Date' ? Number(value) : undefined;
}

export function satisfies(payload: unknown, condition: Condition): boolean {
  // `includes` compares with SameValueZero, like the Map keys in `MatchIndex`.
  return [condition.expected].includes(comparableValue(payload, condition));
}

/**
 * A tree with one level per condition, keyed by the expected value. The leaves are lists of indexed
 * values.
 */
type Trie<T> = Map<unknown, Trie<T> | LinkedList<T>>;

/** Groups all `match` options that compare the same fields. */
interface MatchShape<T> {
  readonly fields: readonly Omit<Condition, 'expected'>[];
  readonly trie: Trie<T>;
}

/**
 * Finds the `match` options that a payload satisfies. A lookup's cost grows with the number of
 * distinct field sets (shapes), not with the number of matches.
 */
export class MatchIndex<T> {
  private readonly shapes: MatchShape<T>[] = [];

  /** Indexes a value under its conditions. Returns the function that removes the value. */
  add(conditions: readonly Condition[], value: T): () => void {
    let shape = this.shapes.find(({ fields }) => sameFields(fields, conditions));
    if (shape === undefined) {
      shape = { fields: conditions.map(({ path, kind }) => ({ path, kind })), trie: new Map() };
      this.shapes.push(shape);
    }
    const keys = conditions.map(({ expected }) => expected);
    let node: Trie<T> | LinkedList<T> = shape.trie;
    for (const [level, key] of keys.entries()) {
      const trie = node as Trie<T>;
      if (!trie.has(key)) trie.set(key, level < keys.length - 1 ? new Map() : new LinkedList());
      node = trie.get(key)!;
    }
    return this.remove.bind(this, shape, keys, (node as LinkedList<T>).push(value));
  }

  /** Appends to `found` the values whose match the payload satisfies. */
  find(payload: unknown, found: T[]): void {
    for (const { fields, trie } of this.shapes) {
      let node: Trie<T> | LinkedList<T> | undefined = trie;
      for (const field of fields)
        node = (node as Trie<T> | undefined)?.get(comparableValue(payload, field));
      (node as LinkedList<T> | undefined)?.toArray(found);
    }
  }

  private remove(shape: MatchShape<T>, keys: readonly unknown[], link: ListNode<T>): void {
    link.list?.remove(link);
    prune(shape.trie, keys, 0);
    if (shape.trie.size === 0) this.shapes.splice(this.shapes.indexOf(shape), 1);
  }
}

function prune<T>(trie: Trie<T>, keys: readonly unknown[], level: number): void {
  const child = trie.get(keys[level])!;
  if (child instanceof Map) prune(child, keys, level + 1);
  if (child.size === 0) trie.delete(keys[level]);
}

function sameFields(
  fields: MatchShape<unknown>['fields'],
  conditions: readonly Condition[],
): boolean {
  return (
    fields.length === conditions.length &&
    fields.every(({ path, kind }, index) => {
      const other = conditions[index]!;
      return (
        kind === other.kind &&
        path.length === other.path.length &&
        path.every((key, step) => key === other.path[step])
      );
    })
  );
}
