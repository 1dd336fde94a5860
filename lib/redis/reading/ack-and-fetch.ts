import { firstIsolatedAttempt } from '../../transport/group-runner.js';
import { TransportError } from '../../core/index.js';
import { quote } from '../../core/shared.js';
import type { SessionContext } from '../connection/session-context.js';
import { StreamEntry, pageSizeFor, type StreamReply } from '../format/format.js';
import type { Job, ConsumerGroup } from './consumer-group.js';
import { ACK_AND_FETCH } from '../scripts/ack-and-fetch/index.js';

/**
 * When a group has no matching events, its cursor in Redis is still moved forward once it is this
 * many entries behind, so that the stream can be trimmed.
 */
const MAX_IDLE_LAG = 500;

/**
 * After this many matching entries in a row, a group that listens to a single event name or pattern
 * reads with plain XREADGROUP, because the Lua script costs Redis five times as much. The group
 * returns to the script at the first entry that does not match.
 */
const DIRECT_READ_AFTER = 256;

/**
 * One group's request for entries. `room` is the number of free concurrency slots. If `overdue` is
 * set, the request also covers due retries and entries abandoned by dead instances.
 */
export interface FetchRequest {
  readonly consumerGroups: readonly ConsumerGroup[];
  readonly room: number;
  readonly overdue: boolean;
  readonly matchStreak: number;
}

export interface FetchResult {
  /** The jobs to run, in start order. */
  readonly jobs: Job[];
  /** Entries that were read but do not match the consumer group. They only need acknowledging. */
  readonly skipped: Job[];
  readonly isMissing: boolean;
  readonly hasNew: boolean;
  readonly hasOverdue: boolean;
  /** Whether every entry that this fetch scanned for the group matched, and so became a job. */
  readonly allEntriesMatched: boolean;
  /**
   * Whether the fetch returned a single job that must run in isolation, because the job may be a
   * poison message that has crashed other instances.
   */
  readonly needsIsolation: boolean;
}

type ClaimedEntry = [
  id: Buffer,
  fields: Buffer[],
  group: number,
  consumerGroup: number,
  attempt?: number,
  handler?: Buffer,
];
type GroupState = [
  isMissing: number,
  hasNew: number,
  hasOverdue: number,
  allEntriesMatched: number,
  cursor: Buffer,
];

/** Acknowledges the `finished` jobs, and fetches the next entries for each requesting group. */
export async function ackAndFetch(
  context: SessionContext,
  finished: readonly Job[],
  requests: readonly FetchRequest[],
  allowance: number,
): Promise<FetchResult[]> {
  const { commands } = context;
  const done = new Map<ConsumerGroup, string[]>();
  for (const { consumerGroup, entry } of finished) {
    if (!done.has(consumerGroup)) done.set(consumerGroup, [consumerGroup.name]);
    done.get(consumerGroup)!.push(entry.streamId);
  }
  const canReadDirectly = ({ consumerGroups, overdue, matchStreak }: FetchRequest): boolean =>
    consumerGroups.length === 1 && !overdue && matchStreak >= DIRECT_READ_AFTER;
  if (!requests.every(canReadDirectly))
    return fetchWithScript(context, [...done.values()], requests, allowance);

  const acks = Array.from(done.values(), (ids) =>
    commands.call('XACK', commands.keys.events, ...ids),
  );
  const [results] = await Promise.all([
    Promise.all(requests.map((fetchRequest) => fetchDirectly(context, fetchRequest))),
    ...acks,
  ]);
  return results;
}

async function fetchWithScript(
  { commands, consumer, settings, inbox }: SessionContext,
  done: readonly string[][],
  requests: readonly FetchRequest[],
  allowance: number,
): Promise<FetchResult[]> {
  // The Lua script reads these keys by name.
  const request = JSON.stringify({
    consumer,
    done,
    groups: requests.map(({ room, overdue, consumerGroups }) => ({
      room,
      overdue,
      consumerGroups: consumerGroups.map(({ spec }) => spec),
    })),
    idle: settings.takeoverAfter,
    maxAttempts: settings.maxAttempts,
    suspectFrom: firstIsolatedAttempt(settings),
    pageSize: pageSizeFor(settings.maxEventSize),
    slack: Math.min(MAX_IDLE_LAG, settings.maxLength / 2),
    allowance,
  });
  const [claimed, states, isolate] = await commands.runScript<
    [ClaimedEntry[], GroupState[], number]
  >(ACK_AND_FETCH, [request]);
  const results = states.map(
    ([isMissing, hasNew, hasOverdue, allEntriesMatched, cursor], index): FetchResult => {
      if (cursor.length > 0) {
        for (const consumerGroup of requests[index]!.consumerGroups) {
          consumerGroup.startId = cursor.toString();
        }
      }
      return {
        jobs: [],
        skipped: [],
        isMissing: isMissing === 1,
        hasNew: hasNew + isMissing > 0,
        hasOverdue: hasOverdue === 1,
        allEntriesMatched: allEntriesMatched === 1,
        needsIsolation: isolate === 1,
      };
    },
  );
  for (const raw of claimed) {
    const [, fields, group, place, attempt = 1, handler] = raw;
    const consumerGroup = requests[group - 1]!.consumerGroups[place - 1]!;
    const entry = new StreamEntry(raw);
    if (fields.length > 0) {
      const { jobs, skipped } = results[group - 1]!;
      // Check that an entry reclaimed from another instance matches this consumer group. That
      // instance may have read the entry with plain XREADGROUP, which ignores event names.
      const list = handler === undefined || consumerGroup.owns(entry) ? jobs : skipped;
      list.push({ consumerGroup, entry, attempt, handler: handler?.toString() || undefined });
    } else {
      const message =
        `The stream entry ${entry.streamId} was deleted before the group ${quote(consumerGroup.group)} had ` +
        'handled it. Do not use XTRIM or XDEL on the stream: it trims itself.';
      inbox.report(new TransportError(message), entry.label);
    }
  }
  return results;
}

async function fetchDirectly(
  { commands, consumer }: SessionContext,
  { consumerGroups, room }: FetchRequest,
): Promise<FetchResult> {
  const consumerGroup = consumerGroups[0]!;
  const reply = await commands.call<StreamReply>(
    'XREADGROUP',
    'GROUP',
    consumerGroup.name,
    consumer,
    'COUNT',
    room,
    'STREAMS',
    commands.keys.events,
    '>',
  );
  const jobs: Job[] = [];
  const skipped: Job[] = [];
  for (const raw of reply?.[0]?.[1] ?? []) {
    const entry = new StreamEntry(raw);
    const attempt = Number(entry.text('dead.attempts') ?? 0) + 1;
    (consumerGroup.owns(entry) ? jobs : skipped).push({
      consumerGroup,
      entry,
      attempt,
      handler: entry.text('dead.handler') || undefined,
    });
    consumerGroup.startId = entry.streamId;
  }
  const hasNew = jobs.length + skipped.length === room;
  const allEntriesMatched = skipped.length === 0;
  return {
    jobs,
    skipped,
    hasNew,
    allEntriesMatched,
    isMissing: false,
    hasOverdue: false,
    needsIsolation: false,
  };
}
