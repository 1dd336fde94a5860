import { isError, describeValue } from '../../core/shared.js';
import type { Argument, Connection } from '../connection/connection.js';
import { BROADCAST, StreamEntry, groupOf, type RawEntry } from '../format/format.js';
import { ADD_DEAD_LETTER } from '../scripts/consumer-groups.js';
import { REDRIVE } from '../scripts/operating.js';

const PAGE_SIZE = 100;
const MAX_ERROR_LENGTH = 2000;

/** An event that could not be handled and was moved to the dead-letter stream. */
export interface DeadLetter {
  /** The id in the dead-letter stream. Pass this id to the query options `ids` and `after`. */
  readonly id: string;
  /** The `id` in the event's envelope. */
  readonly eventId: string;
  /** The event's name, or `undefined` if the stored entry has no name. */
  readonly name: string | undefined;
  /** The event's arguments, or `undefined` if the stored entry is unreadable. */
  readonly args: unknown[] | undefined;
  readonly payload: unknown;
  /**
   * The group that failed, or `undefined` if the event could not be delivered to the listeners
   * outside groups.
   */
  readonly group: string | undefined;
  /** The name of the handler that failed last, or `undefined` if no handler failed. */
  readonly handler: string | undefined;
  readonly attempts: number;
  /** The name and message of the last error. */
  readonly error: string;
}

/** Which dead letters to list, redrive or discard. */
export interface DeadLetterQuery {
  /** The bus's name. Default: the name of the bus that uses the transport, or else `'default'`. */
  bus?: string | undefined;
  /** Selects only the dead letters of this group. */
  group?: string | undefined;
  /** Selects only the dead letters with these ids. */
  ids?: readonly string[] | undefined;
  /** Selects only the dead letters after this id, for paging. */
  after?: string | undefined;
  /** The maximum number of dead letters. Default 100 for `deadLetters`, and no limit otherwise. */
  limit?: number | undefined;
}

export interface DeadLetterReason {
  readonly error: unknown;
  readonly attempts: number;
  readonly handler?: string | undefined;
}

/**
 * Whether a field is delivery metadata (`id`, `for` or `dead.*`), which `fieldsOfCopy` drops before
 * it writes new values.
 */
function isBookkeeping(field: string): boolean {
  return field === 'id' || field === 'for' || field.startsWith('dead.');
}

/**
 * Builds the stream fields for copying an entry to a dead letter or a delayed retry. The copy
 * records its recipient, the attempts made so far, and the handler that failed.
 */
export function fieldsOfCopy(
  recipient: string,
  entry: StreamEntry,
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
export async function moveToDeadLetters(
  connection: Connection,
  recipient: string,
  entry: StreamEntry,
  cause: DeadLetterReason,
): Promise<void> {
  const { error, attempts, handler = '' } = cause;
  const text = isError(error)
    ? `${error.name}: ${error.message}`
    : `It threw ${describeValue(error)}`;
  const fields = [
    ...fieldsOfCopy(recipient, entry, attempts, handler),
    'dead.error',
    text.slice(0, MAX_ERROR_LENGTH),
  ];
  const deduplicationKey = `${connection.keys.dead}:${entry.streamId}`;
  await connection.runScript(
    ADD_DEAD_LETTER,
    [recipient, entry.streamId, ...fields],
    deduplicationKey,
  );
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
    moved += await connection.runScript<number>(REDRIVE, [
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

/**
 * Yields the dead letters that match a query. Stops at the last dead letter that existed at the
 * start, because a redriven event can fail again and reappear at once.
 */
async function* select(
  connection: Connection,
  { group, ids, after }: DeadLetterQuery,
  limit: number,
): AsyncGenerator<StreamEntry> {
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
      const entry = new StreamEntry(raw);
      cursor = entry.streamId;
      if (ids && !ids.includes(cursor)) continue;
      if (group !== undefined && !(entry.recipient && groupOf(entry.recipient) === group)) continue;
      yield entry;
      if (++found === limit) return;
    }
  }
}

function readableArgs(entry: StreamEntry): unknown[] | undefined {
  try {
    return [...entry.decode(1).args];
  } catch {
    // Ignore the decoding error. An unreadable dead letter's `error` field already describes the
    // problem.
    return undefined;
  }
}
