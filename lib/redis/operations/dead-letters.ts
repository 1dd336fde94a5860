import {
  type DeadLetter,
  type DeadLetterQuery,
  type DeadLetterReason,
  DEFAULT_LIST_LIMIT,
  errorTextOf,
  readableArgs,
} from '../../transport/dead-letters.js';
import type { Argument, Connection } from '../connection/connection.js';
import { BROADCAST, StreamEntry, groupOf, type RawEntry } from '../format/format.js';
import { ADD_DEAD_LETTER } from '../scripts/consumer-groups.js';
import { REDRIVE } from '../scripts/operating.js';

const PAGE_SIZE = 100;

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
  const fields = [
    ...fieldsOfCopy(recipient, entry, attempts, handler),
    'dead.error',
    errorTextOf(error),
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
  for await (const entry of select(connection, query, query.limit ?? DEFAULT_LIST_LIMIT)) {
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
