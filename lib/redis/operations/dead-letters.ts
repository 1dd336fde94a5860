import { isError, describeValue } from '../../core/shared.js';
import type { Argument, Connection } from '../connection/connection.js';
import { BROADCAST, Entry, groupOf, type RawEntry } from '../format/format.js';
import { BURY } from '../scripts/lanes.js';
import { REDRIVE } from '../scripts/operating.js';

const PAGE_SIZE = 100;
const MAX_ERROR_LENGTH = 2000;

/** An event that was set aside. */
export interface DeadLetter {
  /** Its id in the dead-letter stream: what `ids` and `after` take. */
  readonly id: string;
  /** The `id` in the event's envelope. */
  readonly eventId: string;
  /** Missing if the entry has none. */
  readonly name: string | undefined;
  /** Missing if the entry cannot be read. */
  readonly args: unknown[] | undefined;
  readonly payload: unknown;
  /** Missing if it was the listeners outside groups that could not be given the event. */
  readonly group: string | undefined;
  /** The handler that failed last, if one did. */
  readonly handler: string | undefined;
  readonly attempts: number;
  /** The name and message of the last error. */
  readonly error: string;
}

/** Which dead letters to list, redrive or discard. */
export interface DeadLetterQuery {
  /** The bus's name. Default: that of the bus using the transport, or else `'default'`. */
  bus?: string | undefined;
  /** Only those of this group. */
  group?: string | undefined;
  /** Only those with these ids. */
  ids?: readonly string[] | undefined;
  /** Only those after this id. */
  after?: string | undefined;
  /** At most this many. Default 100 for `deadLetters`, and otherwise all. */
  limit?: number | undefined;
}

export interface CauseOfDeath {
  readonly error: unknown;
  readonly attempts: number;
  readonly handler?: string | undefined;
}

/** What a dead letter or a redriven entry adds to the fields that were published. */
function isBookkeeping(field: string): boolean {
  return field === 'id' || field === 'for' || field.startsWith('dead.');
}

/** The fields of a copy of an entry that is for one recipient, and has had some attempts. */
export function fieldsFor(
  recipient: string,
  entry: Entry,
  attempts: number,
  handler: string,
): Argument[] {
  const details = {
    id: entry.id,
    for: recipient,
    'dead.attempts': attempts,
    'dead.handler': handler,
  };
  return [...entry.flatten(isBookkeeping), ...Object.entries(details).flat()];
}

/** Moves an entry to the dead-letter stream, for a consumer group or for `BROADCAST`. */
export async function bury(
  connection: Connection,
  recipient: string,
  entry: Entry,
  cause: CauseOfDeath,
): Promise<void> {
  const { error, attempts, handler = '' } = cause;
  const text = isError(error)
    ? `${error.name}: ${error.message}`
    : `It threw ${describeValue(error)}`;
  const fields = [
    ...fieldsFor(recipient, entry, attempts, handler),
    'dead.error',
    text.slice(0, MAX_ERROR_LENGTH),
  ];
  const mark = `${connection.keys.dead}:${entry.streamId}`;
  await connection.run(BURY, [recipient, entry.streamId, ...fields], mark);
}

export async function list(connection: Connection, query: DeadLetterQuery): Promise<DeadLetter[]> {
  const letters: DeadLetter[] = [];
  for await (const entry of select(connection, query, query.limit ?? PAGE_SIZE)) {
    const args = readableArgs(entry);
    letters.push({
      id: entry.streamId,
      eventId: entry.id,
      name: entry.name,
      args,
      payload: args?.[0],
      group: entry.recipient ? groupOf(entry.recipient) : undefined,
      handler: entry.text('dead.handler') || undefined,
      attempts: Number(entry.text('dead.attempts')),
      error: entry.text('dead.error') ?? '',
    });
  }
  return letters;
}

export async function redrive(connection: Connection, query: DeadLetterQuery): Promise<number> {
  let moved = 0;
  for await (const entry of select(connection, query, query.limit ?? Infinity)) {
    const fields = entry.flatten((field) => field.startsWith('dead.'));
    moved += await connection.run<number>(REDRIVE, [
      entry.recipient ?? BROADCAST,
      entry.streamId,
      ...fields,
    ]);
  }
  return moved;
}

export async function discard(connection: Connection, query: DeadLetterQuery): Promise<number> {
  let deleted = 0;
  for await (const entry of select(connection, query, query.limit ?? Infinity)) {
    deleted += await connection.call<number>('XDEL', connection.keys.dead, entry.streamId);
  }
  return deleted;
}

/** Stops at the last letter there is now, since a redriven event can be back in no time. */
async function* select(
  connection: Connection,
  { group, ids, after }: DeadLetterQuery,
  limit: number,
): AsyncGenerator<Entry> {
  const { dead } = connection.keys;
  const end = (await connection.call<RawEntry[]>('XREVRANGE', dead, '+', '-', 'COUNT', 1))[0]?.[0];
  let cursor = after ?? '0-0';
  let found = 0;
  while (end !== undefined) {
    const page = await connection.call<RawEntry[]>(
      'XRANGE',
      dead,
      `(${cursor}`,
      end,
      'COUNT',
      PAGE_SIZE,
    );
    if (page.length === 0) return;
    for (const raw of page) {
      const entry = new Entry(raw);
      cursor = entry.streamId;
      if (ids && !ids.includes(cursor)) continue;
      if (group !== undefined && !(entry.recipient && groupOf(entry.recipient) === group)) continue;
      yield entry;
      if (++found === limit) return;
    }
  }
}

function readableArgs(entry: Entry): unknown[] | undefined {
  try {
    return [...entry.decode(1).args];
  } catch {
    // Being unreadable is why it is here, and its `error` says so.
    return undefined;
  }
}
