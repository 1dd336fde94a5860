// What is stored in Redis. docs/redis-format.md describes it, and every later release must read it.
import {
  InvalidArgumentError,
  InvalidEventError,
  TransportError,
  type TransportEvent,
} from '../../core/index.js';
import { quote } from '../../core/shared.js';
import { pack, unpack } from './serializer.js';

const VERSION = '1';

export interface Keys {
  readonly events: string;
  readonly dead: string;
  /** A hash of where each consumer group started. */
  readonly starts: string;
  /** A hash of which handler failed, for each event that awaits a retry. */
  readonly failed: string;
  /** The retries with a long delay: a sorted set of when each is due, and a hash of their entries. */
  readonly due: string;
  readonly delayed: string;
}

/** In the order in which the scripts take them. */
export function keysOf(prefix: string, bus: string, isCluster: boolean): Keys {
  const name = encodeURIComponent(bus);
  const base = isCluster && !hasHashTag(prefix) ? `${prefix}:{${name}}` : `${prefix}:${name}`;
  return {
    events: `${base}:events`,
    dead: `${base}:dead`,
    starts: `${base}:starts`,
    failed: `${base}:failed`,
    due: `${base}:due`,
    delayed: `${base}:delayed`,
  };
}

/** A cluster places a key by what is between its first "{" and the next "}", unless that is empty. */
function hasHashTag(prefix: string): boolean {
  const tag = /^[^{]*\{([^}]*)\}/.exec(prefix)?.[1];
  if (tag !== '') return tag !== undefined;
  throw new InvalidArgumentError(
    `The prefix ${quote(prefix)} would scatter a bus's keys over a cluster. Remove its "{}".`,
  );
}

/**
 * A group has a consumer group for each name or pattern that it listens to. Only instances with a
 * handler for that read from it, so none can acknowledge an event on behalf of one that it lacks.
 */
export function consumerGroupOf(group: string, selector: string): string {
  return JSON.stringify([group, selector]);
}

/** The group and selector of a consumer group. One that someone else made is a group by itself. */
export function partsOf(consumerGroup: string): [group: string, selector?: string] {
  try {
    const parts: unknown = JSON.parse(consumerGroup);
    return Array.isArray(parts) ? (parts as [string, string]) : [consumerGroup];
  } catch {
    return [consumerGroup];
  }
}

export function groupOf(consumerGroup: string): string {
  return partsOf(consumerGroup)[0];
}

/** How many entries a script may hold at once, so that they take 32 MiB at most. */
export function pageSizeFor(maxEventSize: number): number {
  return Math.max(1, Math.min(512, Math.floor(2 ** 25 / maxEventSize)));
}

/** The `for` of an entry that is redriven to the listeners outside groups. */
export const BROADCAST = '';

/** A stream entry as ioredis returns it. */
export type RawEntry = [id: Buffer, fields: Buffer[], ...rest: unknown[]];

/** What XREAD and XREADGROUP return. */
export type StreamReply = [key: Buffer, entries: RawEntry[]][] | null;

/** An event as it is to be stored. */
export interface Encoded {
  readonly name: string;
  readonly data: string | Buffer;
  /** The optional fields. */
  readonly more: Readonly<Record<string, string>> | undefined;
  readonly size: number;
}

export function encode(
  name: string,
  args: readonly unknown[],
  maxSize: number,
  { id, headers }: Partial<TransportEvent> = {},
): Encoded {
  const data = pack(args);
  const size = Buffer.byteLength(data) + Buffer.byteLength(name);
  if (size <= maxSize) {
    if (id === undefined && headers === undefined) return { name, data, more: undefined, size };
    const more = { ...(id && { id }), ...(headers && { headers: JSON.stringify(headers) }) };
    return { name, data, more, size: size + Buffer.byteLength(Object.values(more).join('')) };
  }
  throw new InvalidEventError(
    `Cannot publish ${quote(name)}: it takes ${size} bytes, and "maxEventSize" is ${maxSize}. ` +
      'Publish a reference to the data, or raise the limit.',
    name,
  );
}

/** The fields of most entries. Comparing with these is much cheaper than reading each name. */
const PLAIN = ['v', 'name', 'args'].map((key) => Buffer.from(key));
const PLAIN_PLACES = placesOf(PLAIN.flatMap((key) => [key, key]));

function placesOf(fields: readonly Buffer[]): Map<string, number> {
  const places = new Map<string, number>();
  for (let at = 0; at < fields.length; at += 2) places.set(fields[at]!.toString(), at + 1);
  return places;
}

/** A stream entry. Only `decode` reads the arguments, so an unwanted entry costs little. */
export class Entry {
  readonly streamId: string;
  /** Names and values in turn. */
  private readonly fields: Buffer[];
  private readonly places: ReadonlyMap<string, number>;
  /** Missing from a malformed entry. */
  readonly name: string | undefined;
  /** The event's id, which is the stream's unless one was given, or kept from an original. */
  readonly id: string;
  /** Set on a redriven entry: the one consumer group that it is for, or `BROADCAST`. */
  readonly recipient: string | undefined;

  constructor([id, fields]: RawEntry) {
    this.streamId = id.toString();
    this.fields = fields;
    const isPlain =
      fields.length === PLAIN.length * 2 && PLAIN.every((key, at) => key.equals(fields[at * 2]!));
    this.places = isPlain ? PLAIN_PLACES : placesOf(fields);
    this.name = this.text('name');
    this.id = this.text('id') ?? this.streamId;
    this.recipient = this.text('for');
  }

  /** How to refer to it in a report. */
  get label(): { name: string; id: string } {
    return { name: this.name ?? '**', id: this.id };
  }

  text(field: string): string | undefined {
    return this.bytes(field)?.toString();
  }

  /** The stored fields that are not in `omit`, flat, as XADD takes them. */
  flatten(omit: (field: string) => boolean): (string | Buffer)[] {
    return [...this.places].flatMap(([field, at]) =>
      omit(field) ? [] : [field, this.fields[at]!],
    );
  }

  /** Throws a `TransportError` that says what is wrong with the entry. */
  decode(attempt: number): TransportEvent {
    const { name } = this;
    const version = this.text('v');
    const data = this.bytes('args');
    if (version !== undefined && version !== VERSION) {
      this.refuse(
        `has format version ${quote(version.slice(0, 20))}, and this release reads ${VERSION}. Upgrade, then redrive it`,
      );
    }
    if (version === undefined || name === undefined || data === undefined) {
      this.refuse('lacks one of the fields "v", "name" and "args". Write only with publish()');
    }
    try {
      const event = { name, args: unpack(name, data), id: this.id, attempt };
      const headers = this.text('headers');
      return headers === undefined ? event : { ...event, headers: JSON.parse(headers) as never };
    } catch {
      return this.refuse(
        'has unreadable "args" or "headers". If a newer Node.js wrote it, upgrade and redrive it',
      );
    }
  }

  private bytes(field: string): Buffer | undefined {
    const at = this.places.get(field);
    return at === undefined ? undefined : this.fields[at];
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
