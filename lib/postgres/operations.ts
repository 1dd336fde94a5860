// The PostgreSQL side of `status`, `deadLetters`, `redrive`, `discard` and `retire`.
import {
  type DeadLetter,
  type DeadLetterQuery,
  DEFAULT_LIST_LIMIT,
  readableArgs,
} from '../transport/dead-letters.js';
import type { Retirement, TransportStatus } from '../transport/operations.js';
import type { Database } from './connection/database.js';
import { identifySchema } from './connection/schema-check.js';
import { ANY_WORK, channelOf, encodeNotification } from './format/notification.js';
import { type EventColumns, EventRow } from './format/stored-event.js';
import { fromStoredText, toStoredText } from './format/stored-text.js';

interface DeadLetterRow extends EventColumns {
  readonly id: string;
  readonly group: string | null;
  readonly handler: string | null;
  readonly attempts: number;
  readonly error: string;
}

/** These methods never migrate. Before any app has created the schema, they find nothing. */
async function hasSchema(database: Database): Promise<boolean> {
  return (await identifySchema(database)) !== undefined;
}

export async function status(database: Database): Promise<TransportStatus> {
  if (!(await hasSchema(database))) return { length: 0, deadLetters: 0, groups: [] };
  const stored = await database.call<TransportStatus>('status', {});
  const groups = stored.groups.map((each) => ({
    ...each,
    group: fromStoredText(each.group),
    selectors: each.selectors.map(fromStoredText),
  }));
  return { ...stored, groups };
}

export async function list(database: Database, query: DeadLetterQuery): Promise<DeadLetter[]> {
  const letters: DeadLetter[] = [];
  const limit = query.limit ?? DEFAULT_LIST_LIMIT;
  for await (const page of select(database, { ...query, limit }, true))
    letters.push(...page.map(toDeadLetter));
  return letters;
}

export function redrive(database: Database, query: DeadLetterQuery): Promise<number> {
  const channel = channelOf(database.settings.schema, database.bus);
  const payload = encodeNotification(ANY_WORK);
  return sumOverPages(database, query, (ids) =>
    database.call('redrive', { ids, channel, payload }),
  );
}

export function discard(database: Database, query: DeadLetterQuery): Promise<number> {
  return sumOverPages(database, query, (ids) => database.call('discard_dead_letters', { ids }));
}

export async function retire(database: Database, { group, selector }: Retirement): Promise<number> {
  const request = { group: toStoredText(group), selector: selector && toStoredText(selector) };
  let total = 0;
  let hasMore = await hasSchema(database);
  while (hasMore) {
    const reply = await database.call<{ removed: number; hasMore: boolean }>('retire', request);
    total += reply.removed;
    hasMore = reply.hasMore;
  }
  return total;
}

async function sumOverPages(
  database: Database,
  query: DeadLetterQuery,
  action: (ids: string[]) => Promise<number>,
): Promise<number> {
  let total = 0;
  for await (const page of select(database, query, false))
    total += await action(page.map(({ id }) => id));
  return total;
}

/**
 * Yields the dead letters that match a query, a page at a time. Stops at the last dead letter that
 * existed at the start, because a redriven event can fail again and reappear at once.
 */
async function* select(
  database: Database,
  query: DeadLetterQuery,
  withEvents: boolean,
): AsyncGenerator<DeadLetterRow[]> {
  type Page = { until: number; letters: DeadLetterRow[] };
  const filter = { group: query.group && toStoredText(query.group), ids: query.ids, withEvents };
  let { after = '0', limit = Number.MAX_SAFE_INTEGER } = query;
  let until: number | undefined;
  if (!(await hasSchema(database))) return;
  while (limit > 0) {
    const page: Page = await database.call('list_dead_letters', { ...filter, after, limit, until });
    if (page.letters.length === 0) return;
    yield page.letters;
    until = page.until;
    after = page.letters.at(-1)!.id;
    limit -= page.letters.length;
  }
}

function toDeadLetter(row: DeadLetterRow): DeadLetter {
  const event = new EventRow(row);
  const args = readableArgs(event);
  return {
    id: row.id,
    eventId: event.label.id,
    name: event.name,
    args,
    payload: args?.[0],
    group: row.group === null ? undefined : fromStoredText(row.group),
    handler: row.handler === null ? undefined : fromStoredText(row.handler),
    attempts: row.attempts,
    error: fromStoredText(row.error),
  };
}
