// Builds the messages that explain a failed expectation. This code runs only in tests, so the
// messages may show payload values.
import { inspect } from 'node:util';
import {
  type BusControl,
  type Condition,
  describeWork,
  satisfies,
  valueAt,
} from '../core/internal.js';
import {
  joinTruncated,
  type CallContext,
  describeFailure,
  type Envelope,
  escapeText,
  isObject,
  type Name,
  quote,
  showPath,
} from '../core/shared.js';

export interface Failure extends CallContext {
  readonly error: unknown;
}

export function showValue(value: unknown): string {
  return inspect(value, {
    depth: 2,
    breakLength: Infinity,
    maxArrayLength: 10,
    maxStringLength: 200,
  });
}

export function describeEvents(events: readonly Envelope[]): string {
  if (events.length === 0) return 'No event was recorded.';
  const counts = new Map<Name, number>();
  for (const { name } of events) counts.set(name, (counts.get(name) ?? 0) + 1);
  const names = Array.from(counts, ([name, n]) => quote(name) + (n > 1 ? ` (${n} times)` : ''));
  return `Recorded: ${joinTruncated(names, 30)}.`;
}

/**
 * Explains why no event satisfied the `match` option, by listing the differences of the event that
 * fails the fewest conditions.
 */
export function describeNearest(events: readonly Envelope[], match: readonly Condition[]): string {
  const nearest = events
    .map((event) => ({ event, misses: match.filter((entry) => !satisfies(event.payload, entry)) }))
    .filter(({ misses }) => misses.length > 0)
    .sort((a, b) => a.misses.length - b.misses.length)[0];
  if (nearest === undefined) return '';
  const { event, misses } = nearest;
  const differences = misses.map((condition) => describeMiss(event.payload, condition));
  return `The nearest ${quote(event.name)} differs: ${joinTruncated(differences, 5, '; ')}.`;
}

function describeMiss(payload: unknown, { path, kind, expected }: Condition): string {
  const parentPath = path.slice(0, -1);
  const parent = valueAt(payload, parentPath);
  const place = showPath('payload', path);
  if (path.length > 0 && isObject(parent) && !(path.at(-1)! in parent)) {
    return `${place} does not exist (${showPath('payload', parentPath)} has ${joinTruncated(Object.keys(parent).map(quote), 20) || 'no fields'})`;
  }
  const wanted =
    kind === 'object'
      ? 'an object'
      : showValue(kind === 'date' ? new Date(expected as number) : expected);
  return `${place} is ${showValue(valueAt(payload, path))}, not ${wanted}`;
}

export function describeFailures(failures: readonly Failure[]): string {
  const lines = failures.map(
    ({ error, event, handler }) =>
      `${escapeText(handler)} failed on ${quote(event.name)}: ${summariseError(error)}`,
  );
  return joinTruncated(lines, 5, '\n');
}

/**
 * For each reason why a handler call may be delayed: the heading in the error message, and advice
 * on how a test can skip the delay.
 */
const WAITING_PLACES = {
  queue: ['Waiting in a queue', ''],
  window: ['Waiting in a debounce or batch window', ' Await settled() to close windows at once.'],
  retry: ['Waiting for a retry', ' Await settled() to skip the delays.'],
};

/** Describes the running calls, the waiting calls, and the attempts that have failed so far. */
export function describePending(workTracker: BusControl['workTracker']): string {
  const pending = workTracker.list().map(({ value }) => value);
  const running = workTracker.describe(pending.filter(({ progress }) => !progress?.waitsIn));
  const waiting = Object.entries(WAITING_PLACES).map(([place, [heading, advice]]) => {
    const calls = describeWork(pending.filter(({ progress }) => progress?.waitsIn === place));
    return calls && `${heading}: ${calls}.${advice}`;
  });
  const failedAttempts = pending.flatMap(({ handler, name, progress }) => {
    if (progress?.failedAttempt === undefined) return [];
    const { attempt, error } = progress.failedAttempt;
    return `Attempt ${attempt} of ${escapeText(handler)} on ${quote(name)} failed: ${summariseError(error)}`;
  });
  return [
    running && `Still running: ${running}.`,
    ...waiting,
    joinTruncated(failedAttempts, 5, '\n'),
  ]
    .filter((line) => line !== '')
    .join('\n');
}

function summariseError(error: unknown): string {
  const lines = describeFailure(error).split('\n');
  const firstFrame = lines.findIndex((line) => /^\s+at /.test(line));
  // Append the first stack frame, to show where the error was thrown. The frame goes in brackets on
  // the same line, or a test runner would treat it as part of the stack trace and move it.
  const message = (firstFrame < 0 ? lines : lines.slice(0, firstFrame)).join(' ');
  return firstFrame < 0 ? message : `${message} [${lines[firstFrame]!.trim()}]`;
}
