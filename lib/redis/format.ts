// What is stored in Redis. docs/redis.md describes it, and every later release must read it.
import { InvalidEventError, TransportError } from '../core/index.js';
import { quote } from '../core/shared.js';
import { pack, unpack } from './serializer.js';

const VERSION = '1';

export interface Keys {
  readonly events: string;
  readonly dead: string;
  /** A hash of where each consumer group started. */
  readonly starts: string;
  /** A hash of which handler failed, for each event that awaits a retry. */
  readonly failed: string;
}

export function keysOf(prefix: string, bus: string): Keys {
  const base = `${prefix}:${encodeURIComponent(bus)}`;
  return {
    events: `${base}:events`,
    dead: `${base}:dead`,
    starts: `${base}:starts`,
    failed: `${base}:failed`,
  };
}

/**
 * A group has a consumer group for each name or pattern that it listens to. Only instances with a
 * handler for that read from it, so none can acknowledge an event on behalf of one that it lacks.
 */
export function consumerGroupOf(group: string, selector: string): string {
  return JSON.stringify([group, selector]);
}

export function groupOf(consumerGroup: string): string {
  return (JSON.parse(consumerGroup) as [string, string])[0];
}

/** The `for` of an entry that is redriven to the listeners outside groups. */
export const BROADCAST = '';

/** A stream entry as ioredis returns it. */
export type RawEntry = [id: Buffer, fields: Buffer[]];

export function encode(
  name: string,
  args: readonly unknown[],
  maxSize: number,
): { fields: (string | Buffer)[]; size: number } {
  const data = pack(args);
  const size = Buffer.byteLength(data) + Buffer.byteLength(name);
  if (size <= maxSize) return { fields: ['v', VERSION, 'name', name, 'args', data], size };
  throw new InvalidEventError(
    `Cannot publish ${quote(name)}: it takes ${size} bytes, and "maxEventSize" is ${maxSize}. ` +
      'Publish a reference to the data, or raise the limit.',
    name,
  );
}

/** A stream entry. Only `decode` reads the arguments, so an unwanted entry costs little. */
export class Entry {
  readonly streamId: string;
  readonly fields: Map<string, Buffer> = new Map();
  /** Missing from a malformed entry. */
  readonly name: string | undefined;
  /** The event's id, which a redriven entry keeps from the original. */
  readonly id: string;
  /** Set on a redriven entry: the one consumer group that it is for, or `BROADCAST`. */
  readonly recipient: string | undefined;

  constructor([id, fields]: RawEntry) {
    this.streamId = id.toString();
    for (let index = 0; index < fields.length; index += 2) {
      this.fields.set(fields[index]!.toString(), fields[index + 1]!);
    }
    this.name = this.text('name');
    this.id = this.text('id') ?? this.streamId;
    this.recipient = this.text('for');
  }

  /** How to refer to it in a report. */
  get label(): { name: string; id: string } {
    return { name: this.name ?? '**', id: this.id };
  }

  text(field: string): string | undefined {
    return this.fields.get(field)?.toString();
  }

  /** The stored fields that are not in `omit`, flat, as XADD takes them. */
  flatten(omit: (field: string) => boolean): (string | Buffer)[] {
    return [...this.fields].filter(([field]) => !omit(field)).flat();
  }

  /** Throws a `TransportError` that says what is wrong with the entry. */
  decode(): { name: string; args: unknown[] } {
    const { name } = this;
    const version = this.text('v');
    const data = this.fields.get('args');
    if (version !== undefined && version !== VERSION) {
      this.refuse(
        `has format version ${quote(version.slice(0, 20))}, and this release reads ${VERSION}. Upgrade, then redrive it`,
      );
    }
    if (version === undefined || name === undefined || data === undefined) {
      this.refuse('lacks one of the fields "v", "name" and "args". Write only with publish()');
    }
    try {
      return { name, args: unpack(name, data) };
    } catch {
      return this.refuse(
        'has unreadable "args". If a newer Node.js wrote it, upgrade and redrive it',
      );
    }
  }

  private refuse(problem: string): never {
    throw new TransportError(`The stream entry ${this.streamId} is set aside: it ${problem}.`);
  }
}

/** Orders stream ids, which are two numbers around a hyphen. */
export function compareIds(a: string, b: string): number {
  const [[aTime, aCount], [bTime, bCount]] = [a, b].map((id) => id.split('-').map(Number)) as [
    [number, number],
    [number, number],
  ];
  return aTime - bTime || aCount - bCount;
}
