import { deserialize, serialize } from 'node:v8';
import { InvalidEventError } from '../core/index.js';
import { copyArguments } from '../core/internal.js';
import { isObject, quote } from '../core/shared.js';

/** The first byte of V8's format. JSON text never starts with it. */
const V8_MARK = 0xff;

/**
 * Serialises arguments as JSON if that is lossless, since JSON is several times faster. Otherwise
 * uses V8's serialiser.
 */
export function pack(args: readonly unknown[]): string | Buffer {
  return survivesJson(args, new Set()) ? JSON.stringify(args) : serialize(args);
}

/**
 * Returns the size in bytes of an event's name and serialised arguments. Throws if the size exceeds
 * `maxSize`.
 */
export function checkedSize(name: string, data: string | Buffer, maxSize: number): number {
  const size = Buffer.byteLength(data) + Buffer.byteLength(name);
  if (size <= maxSize) return size;
  throw new InvalidEventError(
    `Cannot publish ${quote(name)}: it takes ${size} bytes, and "maxEventSize" is ${maxSize}. ` +
      'Publish a reference to the data, or raise the limit.',
    name,
  );
}

/** Deserialises arguments. Throws if the data is neither JSON nor V8's format. */
export function unpack(name: string, data: Buffer): unknown[] {
  const isV8 = data[0] === V8_MARK;
  const args: unknown = isV8 ? deserialize(data) : JSON.parse(data.toString());
  if (!Array.isArray(args)) throw new TypeError('The arguments are not a list.');
  // Copy V8-deserialised values, so that they do not keep the socket's buffer in memory. Under
  // Jest, the copy also recreates the values in the test's realm, so that `instanceof` works.
  return isV8 ? copyArguments(name, args) : args;
}

function survivesJson(value: unknown, seen: Set<unknown>): boolean {
  if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0);
  if (!isObject(value))
    return value === null || typeof value === 'string' || typeof value === 'boolean';
  if (seen.has(value)) return false;
  seen.add(value);
  const isList = Array.isArray(value);
  if (!isList && Object.getPrototypeOf(value) !== Object.prototype) return false;
  // Use `for…of` so that a hole in a sparse array is seen as `undefined` and rules out JSON.
  // `every` would skip the hole.
  for (const item of isList ? value : Object.values(value))
    if (!survivesJson(item, seen)) return false;
  return true;
}
