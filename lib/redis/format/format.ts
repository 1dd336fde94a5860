// The storage format in Redis. docs/contributing/redis-format.md describes the format, and every
// later release must be able to read it.
import { InvalidArgumentError, TransportError, type TransportEvent } from '../../core/index.js';
import { quote } from '../../core/shared.js';
import { checkedSize, pack, unpack } from '../../transport/serializer.js';

const VERSION = '1';

export interface Keys {
  readonly events: string;
  readonly dead: string;
  /** A hash of the stream id at which each consumer group started. */
  readonly starts: string;
  /** A hash of which handler failed, for each event that awaits a retry. */
  readonly failed: string;
  /**
   * Retries with a long delay: `due` is a sorted set of their due times, and `delayed` is a hash of
   * their entries.
   */
  readonly due: string;
  readonly delayed: string;
}

/** Returns the keys of a bus, in the order in which the Lua scripts expect them. */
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

/**
 * Whether a prefix has a Redis Cluster hash tag: the text between the first "{" and the next "}".
 * Throws on an empty tag, which Redis ignores.
 */
function hasHashTag(prefix: string): boolean {
  const tag = /^[^{]*\{([^}]*)\}/.exec(prefix)?.[1];
  if (tag !== '') return tag !== undefined;
  throw new InvalidArgumentError(
    `The prefix ${quote(prefix)} would scatter a bus's keys over a cluster. Remove its "{}".`,
  );
}

/**
 * Returns the name of a Redis consumer group. A handler group has one consumer group for each
 * selector (event name or pattern). An instance reads only the consumer groups for which it has a
 * handler, so it can never acknowledge an event for a handler that it lacks.
 */
export function consumerGroupOf(group: string, selector: string): string {
  return JSON.stringify([group, selector]);
}

/**
 * Splits a consumer group's name into handler group and selector. A name that is not a JSON array
 * is treated as a group without a selector.
 */
export function parseConsumerGroup(consumerGroup: string): [group: string, selector?: string] {
  try {
    const parts: unknown = JSON.parse(consumerGroup);
    return Array.isArray(parts) ? (parts as [string, string]) : [consumerGroup];
  } catch {
    return [consumerGroup];
  }
}

export function groupOf(consumerGroup: string): string {
  return parseConsumerGroup(consumerGroup)[0];
}

/** How many entries a script may load at once, so that the entries take at most 32 MiB. */
export function pageSizeFor(maxEventSize: number): number {
  return Math.max(1, Math.min(512, Math.floor(2 ** 25 / maxEventSize)));
}

/**
 * The recipient (the `for` field) that addresses an entry to the listeners that belong to no group.
 * Used when `redrive()` redelivers a dead letter to those listeners.
 */
export const BROADCAST = '';

/** A stream entry as ioredis returns it. */
export type RawEntry = [id: Buffer, fields: Buffer[], ...rest: unknown[]];

/** What XREAD and XREADGROUP return. */
export type StreamReply = [key: Buffer, entries: RawEntry[]][] | null;

/** An event, serialised for storage in the stream. */
export interface EncodedEvent {
  readonly name: string;
  readonly data: string | Buffer;
  /** The optional stream fields, such as `id` and `headers`. */
  readonly extraFields: Readonly<Record<string, string>> | undefined;
  readonly size: number;
}

export function encode(
  name: string,
  args: readonly unknown[],
  maxSize: number,
  { id, headers }: Partial<TransportEvent> = {},
): EncodedEvent {
  const data = pack(args);
  const size = checkedSize(name, data, maxSize);
  if (id === undefined && headers === undefined)
    return { name, data, extraFields: undefined, size };
  const extraFields = { ...(id && { id }), ...(headers && { headers: JSON.stringify(headers) }) };
  const extraSize = Buffer.byteLength(Object.values(extraFields).join(''));
  return { name, data, extraFields, size: size + extraSize };
}

/**
 * The field names that most entries have, as buffers. Comparing an entry's raw field names with
 * these buffers is much cheaper than decoding the names to strings.
 */
const COMMON_FIELDS = ['v', 'name', 'args'].map((key) => Buffer.from(key));
const COMMON_FIELD_INDEXES = indexFields(COMMON_FIELDS.flatMap((key) => [key, key]));

function indexFields(fields: readonly Buffer[]): Map<string, number> {
  const fieldIndexes = new Map<string, number>();
  for (let at = 0; at < fields.length; at += 2) fieldIndexes.set(fields[at]!.toString(), at + 1);
  return fieldIndexes;
}

/** A stream entry. Only `decode` deserialises the arguments, so skipping an entry is cheap. */
export class StreamEntry {
  readonly streamId: string;
  /** Alternating field names and values. */
  private readonly fields: Buffer[];
  private readonly fieldIndexes: ReadonlyMap<string, number>;
  /** The event's name, or `undefined` if the entry is malformed. */
  readonly name: string | undefined;
  /**
   * The event's id. Equals the stream id, unless the publisher set an id or this entry is a copy
   * that keeps the original's id.
   */
  readonly id: string;
  /**
   * Set on a redelivered dead letter or a delayed retry: the only consumer group that should
   * receive the entry, or `BROADCAST` for the listeners that belong to no group.
   */
  readonly recipient: string | undefined;

  constructor([id, fields]: RawEntry) {
    this.streamId = id.toString();
    this.fields = fields;
    const isPlain =
      fields.length === COMMON_FIELDS.length * 2 &&
      COMMON_FIELDS.every((key, at) => key.equals(fields[at * 2]!));
    this.fieldIndexes = isPlain ? COMMON_FIELD_INDEXES : indexFields(fields);
    this.name = this.text('name');
    this.id = this.text('id') ?? this.streamId;
    this.recipient = this.text('for');
  }

  /** The name and id that identify this entry in an error report. */
  get label(): { name: string; id: string } {
    return { name: this.name ?? '**', id: this.id };
  }

  text(field: string): string | undefined {
    return this.bytes(field)?.toString();
  }

  /**
   * Returns the fields that `omit` does not match, as the flat list of names and values that XADD
   * takes.
   */
  flatten(omit: (field: string) => boolean): (string | Buffer)[] {
    return [...this.fieldIndexes].flatMap(([field, at]) =>
      omit(field) ? [] : [field, this.fields[at]!],
    );
  }

  /**
   * Deserialises the event. Throws a `TransportError` that explains the problem if the entry is
   * unreadable.
   */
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
    const at = this.fieldIndexes.get(field);
    return at === undefined ? undefined : this.fields[at];
  }

  private refuse(problem: string): never {
    throw new TransportError(`The stream entry ${this.streamId} is set aside: it ${problem}.`);
  }
}

/** Compares two stream ids of the form `<milliseconds>-<sequence>`, as a sort comparator. */
export function compareIds(a: string, b: string): number {
  const [aTime, aCount] = a.split('-').map(Number) as [number, number];
  const [bTime, bCount] = b.split('-').map(Number) as [number, number];
  return aTime - bTime || aCount - bCount;
}
