import { TransportError } from '../../core/index.js';
import { quote } from '../../core/shared.js';
import type { Context } from '../connection/context.js';
import { Entry, pageSizeFor, type StreamReply } from '../format/format.js';
import type { Job, Lane } from './lane.js';
import { EXCHANGE } from '../scripts/exchange/index.js';

/**
 * An entry that has been taken over twice is possibly a poison message that crashes instances, so
 * it runs in isolation from this attempt on.
 */
const SUSPECT_FROM_ATTEMPT = 3;

/** An idle group's cursor is advanced once the group is this many entries behind. */
const SLACK = 500;

/**
 * After this many consecutive matching entries, a group with one selector switches to plain
 * XREADGROUP, because the script costs Redis five times as much. The first entry that does not
 * match switches the group back.
 */
const STRAIGHT_AFTER = 256;

/**
 * What one group asks Redis for: up to `room` entries, including due retries and takeovers if
 * `overdue` is set.
 */
export interface Ask {
  readonly lanes: readonly Lane[];
  readonly room: number;
  readonly overdue: boolean;
  readonly streak: number;
}

export interface Answer {
  /** The jobs to run, in start order. */
  readonly jobs: Job[];
  /** Entries that were read but do not match the consumer group. They only need acknowledging. */
  readonly passedOver: Job[];
  readonly isMissing: boolean;
  readonly hasNew: boolean;
  readonly hasOverdue: boolean;
  /** Whether every entry that the group's cursor passed became a job. */
  readonly isUnbroken: boolean;
  /** Whether the only job is possibly a poison message, which must run in isolation. */
  readonly isSuspect: boolean;
}

type Taken = [
  id: Buffer,
  fields: Buffer[],
  group: number,
  lane: number,
  attempt?: number,
  handler?: Buffer,
];
type GroupState = [
  isMissing: number,
  hasNew: number,
  hasOverdue: number,
  isUnbroken: number,
  mark: Buffer,
];

/** Acknowledges the `finished` jobs, and fetches the next entries for each requesting group. */
export async function exchange(
  context: Context,
  finished: readonly Job[],
  asks: readonly Ask[],
  allowance: number,
): Promise<Answer[]> {
  const { commands } = context;
  const done = new Map<Lane, string[]>();
  for (const { lane, entry } of finished) {
    if (!done.has(lane)) done.set(lane, [lane.name]);
    done.get(lane)!.push(entry.streamId);
  }
  const isStraight = ({ lanes, overdue, streak }: Ask): boolean =>
    lanes.length === 1 && !overdue && streak >= STRAIGHT_AFTER;
  if (!asks.every(isStraight)) return choose(context, [...done.values()], asks, allowance);

  const acks = Array.from(done.values(), (ids) =>
    commands.call('XACK', commands.keys.events, ...ids),
  );
  const [answers] = await Promise.all([
    Promise.all(asks.map((ask) => read(context, ask))),
    ...acks,
  ]);
  return answers;
}

async function choose(
  { commands, consumer, settings, inbox }: Context,
  done: readonly string[][],
  asks: readonly Ask[],
  allowance: number,
): Promise<Answer[]> {
  const request = JSON.stringify({
    consumer,
    done,
    groups: asks.map(({ room, overdue, lanes }) => ({
      room,
      overdue,
      lanes: lanes.map(({ spec }) => spec),
    })),
    idle: settings.takeoverAfter,
    maxAttempts: settings.maxAttempts,
    suspectFrom: Math.min(SUSPECT_FROM_ATTEMPT, settings.maxAttempts),
    pageSize: pageSizeFor(settings.maxEventSize),
    slack: Math.min(SLACK, settings.maxLength / 2),
    allowance,
  });
  const [taken, states, alone] = await commands.run<[Taken[], GroupState[], number]>(EXCHANGE, [
    request,
  ]);
  const answers = states.map(([isMissing, hasNew, hasOverdue, isUnbroken, mark], index): Answer => {
    if (mark.length > 0) for (const lane of asks[index]!.lanes) lane.mark = mark.toString();
    return {
      jobs: [],
      passedOver: [],
      isMissing: isMissing === 1,
      hasNew: hasNew + isMissing > 0,
      hasOverdue: hasOverdue === 1,
      isUnbroken: isUnbroken === 1,
      isSuspect: alone === 1,
    };
  });
  for (const raw of taken) {
    const [, fields, group, place, attempt = 1, handler] = raw;
    const [lane, entry] = [asks[group - 1]!.lanes[place - 1]!, new Entry(raw)];
    if (fields.length > 0) {
      const { jobs, passedOver } = answers[group - 1]!;
      // A taken-over entry may come from a plain XREADGROUP, which claims entries of any name, so
      // check that the entry matches.
      const list = handler === undefined || lane.owns(entry) ? jobs : passedOver;
      list.push({ lane, entry, attempt, handler: handler?.toString() || undefined });
    } else {
      const message =
        `The stream entry ${entry.streamId} was deleted before the group ${quote(lane.group)} had ` +
        'handled it. Do not use XTRIM or XDEL on the stream: it trims itself.';
      inbox.report(new TransportError(message), entry.label);
    }
  }
  return answers;
}

async function read({ commands, consumer }: Context, { lanes, room }: Ask): Promise<Answer> {
  const lane = lanes[0]!;
  const reply = await commands.call<StreamReply>(
    'XREADGROUP',
    'GROUP',
    lane.name,
    consumer,
    'COUNT',
    room,
    'STREAMS',
    commands.keys.events,
    '>',
  );
  const [jobs, passedOver]: [Job[], Job[]] = [[], []];
  for (const raw of reply?.[0]?.[1] ?? []) {
    const entry = new Entry(raw);
    const attempt = Number(entry.text('dead.attempts') ?? 0) + 1;
    (lane.owns(entry) ? jobs : passedOver).push({
      lane,
      entry,
      attempt,
      handler: entry.text('dead.handler') || undefined,
    });
    lane.mark = entry.streamId;
  }
  const hasNew = jobs.length + passedOver.length === room;
  const isUnbroken = passedOver.length === 0;
  return {
    jobs,
    passedOver,
    hasNew,
    isUnbroken,
    isMissing: false,
    hasOverdue: false,
    isSuspect: false,
  };
}
