import { describeValue } from './text.js';
import { isError } from './values.js';

/** Limits on printing nested errors: nesting depth, total count, and stack frames per error. */
const MAX_DEPTH = 4;
const MAX_INNER_ERRORS = 10;
const MAX_INNER_FRAMES = 3;

/**
 * Formats an error for the log: the stack, then the `cause` and the members of an `AggregateError`.
 * No other field is read, because custom fields could leak an event payload.
 */
export function describeFailure(error: unknown): string {
  if (!isError(error)) return `it threw ${describeValue(error)}`;
  const lines = [stackOf(error)];
  const shown = new Set<Error>([error]);

  function addInnerErrors(outer: Error, depth: number): void {
    const indent = '  '.repeat(depth);
    for (const [label, inner] of innerErrorsOf(outer)) {
      if (shown.has(inner)) continue;
      if (depth > MAX_DEPTH || shown.size > MAX_INNER_ERRORS) {
        lines.push(`${indent}(further errors are left out)`);
        return;
      }
      shown.add(inner);
      lines.push(`${label}: ${shortStackOf(inner)}`.replace(/^/gm, indent));
      addInnerErrors(inner, depth + 1);
    }
  }

  addInnerErrors(error, 1);
  return lines.join('\n');
}

/**
 * Lists an error's `cause` and aggregated errors. Values that are not an `Error` are omitted,
 * because they could be event payloads.
 */
function innerErrorsOf(error: Error): [label: string, inner: Error][] {
  const { cause, errors, name } = error as Partial<AggregateError>;
  const isAggregate =
    (error instanceof AggregateError || name === 'AggregateError') && Array.isArray(errors);
  const members: unknown[] = isAggregate ? errors : [];
  const labelled = members.map((member, index): [string, unknown] => [
    `Error ${index + 1} of ${members.length}`,
    member,
  ]);
  return [['Caused by', cause], ...labelled].filter((entry): entry is [string, Error] =>
    isError(entry[1]),
  );
}

function stackOf(error: Error): string {
  return String(error.stack ?? error);
}

function shortStackOf(error: Error): string {
  const lines = stackOf(error).split('\n');
  const firstFrame = lines.findIndex((line) => /^\s+at /.test(line));
  return (firstFrame < 0 ? lines : lines.slice(0, firstFrame + MAX_INNER_FRAMES)).join('\n');
}
