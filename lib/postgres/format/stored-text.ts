// PostgreSQL's text cannot hold a NUL character or a lone surrogate, but names, keys and error
// messages can.
import { createHash } from 'node:crypto';
import { isPattern } from '../../core/shared.js';

/**
 * Escapes text as a JSON string does, without the quotes. Ordinary text stays as it is, and so do
 * the dots and asterisks of a pattern.
 */
export function toStoredText(text: string): string {
  return JSON.stringify(text).slice(1, -1);
}

export function fromStoredText(stored: string): string {
  try {
    return JSON.parse(`"${stored}"`) as string;
  } catch {
    // Text that was written by hand need not be validly escaped.
    return stored;
  }
}

/**
 * Translates a pattern into a regular expression for a stored name with a dot in front. Returns
 * `undefined` for a selector that is a plain name.
 */
export function regularExpressionOf(selector: string): string | undefined {
  if (!isPattern(selector)) return undefined;
  const segments = toStoredText(selector)
    .split('.')
    .map((segment) => {
      if (segment === '**') return '(?:\\.[^.]*)*';
      if (segment === '*') return '\\.[^.]*';
      return `\\.${segment.replace(/[\\^$*+?()[\]{}|]/g, '\\$&')}`;
    });
  return `^${segments.join('')}$`;
}

/** Returns 32 hex digits that stand for a list of values, however long those are. */
export function digestOf(...values: (string | number)[]): string {
  return createHash('sha256').update(JSON.stringify(values)).digest('hex').slice(0, 32);
}
