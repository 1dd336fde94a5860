import type { Args } from '../common/envelope.js';
import { InvalidEventError } from '../common/errors.js';
import { quote, showPath } from '../support/text.js';
import { isObject, kindOf } from '../support/values.js';

const ERROR_TYPES = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];

type ViewType = new (buffer: ArrayBufferLike) => ArrayBufferView;

/**
 * Deep-copies the arguments of a published event, and thereby defines which values can be
 * published. Follows the rules of `structuredClone`, but cannot use it: `structuredClone` turns a
 * `Buffer` into a `Uint8Array`, silently flattens a `URL`, does not say where a bad value is, and
 * under Jest returns objects of another realm.
 */
export function copyArguments(name: string, args: Args): unknown[] {
  const copies = new Map<object, unknown>();
  const path: PropertyKey[] = [];

  function refuse(what: string): never {
    const [index, ...rest] = path;
    const place = showPath(index === 0 ? 'payload' : `args[${String(index)}]`, rest);
    throw new InvalidEventError(
      `Cannot publish ${quote(name)}: ${place} is ${what}, which cannot travel between ` +
        'processes. Send plain data, or use emit() for an event that stays in this one.',
      name,
    );
  }

  function copyAt(key: PropertyKey, value: unknown): unknown {
    if (!isObject(value) && typeof value !== 'function' && typeof value !== 'symbol') return value;
    path.push(key);
    if (!isObject(value)) refuse(`a ${typeof value}`);
    const result = copies.get(value) ?? copy(value);
    path.pop();
    return result;
  }

  function registerCopy<T>(original: object, target: T): T {
    copies.set(original, target);
    return target;
  }

  function copy(value: Record<PropertyKey, unknown>): unknown {
    const kind = kindOf(value);
    switch (kind) {
      case 'Object':
        return copyFields(value, registerCopy(value, {}));
      case 'Array': {
        const list = registerCopy(value, new Array<unknown>(value.length as number));
        (value as unknown as unknown[]).forEach(
          (item, index) => (list[index] = copyAt(index, item)),
        );
        return list;
      }
      case 'Date':
        return registerCopy(value, new Date(Number(value)));
      case 'RegExp':
        return registerCopy(value, new RegExp(value.source as string, value.flags as string));
      case 'Map': {
        const map = registerCopy(value, new Map<unknown, unknown>());
        for (const [key, item] of value as unknown as typeof map) {
          map.set(copyAt(map.size, key), copyAt(map.size, item));
        }
        return map;
      }
      case 'Set': {
        const set = registerCopy(value, new Set<unknown>());
        for (const item of value as unknown as typeof set) set.add(copyAt(set.size, item));
        return set;
      }
      case 'Error': {
        const Type = ERROR_TYPES.find((type) => type.name === value.name) ?? Error;
        const error = registerCopy(value, new Type(String(value.message)));
        error.stack = String(value.stack);
        if (!Object.hasOwn(value, 'cause')) return error;
        return define(error, 'cause', copyAt('cause', value.cause), false);
      }
      case 'ArrayBuffer':
        return registerCopy(value, new Uint8Array(value as unknown as ArrayBuffer).slice().buffer);
      default:
        return ArrayBuffer.isView(value)
          ? registerCopy(value, copyView(value, kind))
          : refuse(`a ${kind}`);
    }
  }

  function copyFields(value: Record<string, unknown>, target: Record<string, unknown>): unknown {
    for (const key of Object.keys(value)) {
      const field = copyAt(key, value[key]);
      if (key !== '__proto__') target[key] = field;
      else define(target, key, field, true);
    }
    return target;
  }

  return args.map((argument, index) => copyAt(index, argument));
}

function define(target: object, key: string, value: unknown, enumerable: boolean): object {
  const property = { value, enumerable, writable: true, configurable: true };
  return Object.defineProperty(target, key, property);
}

function copyView(view: ArrayBufferView, kind: string): ArrayBufferView {
  const { buffer } = new Uint8Array(view.buffer, view.byteOffset, view.byteLength).slice();
  // Get Node's `Buffer` class from the value, because core also runs on platforms without a global
  // `Buffer`.
  const own = view.constructor as {
    isBuffer?(value: unknown): boolean;
    from?(from: unknown): ArrayBufferView;
  };
  if (own.isBuffer?.(view) && own.from) return own.from(buffer);
  return new (globalThis as unknown as Record<string, ViewType>)[kind]!(buffer);
}
