import { escapeText } from '../lib/core/shared.js';

export { quote } from '../lib/core/shared.js';

/**
 * Escapes control characters in text from the app, such as a path or a type, so that printing the
 * text cannot send commands to the terminal.
 */
export function escapeControlChars(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]/gu, escapeText);
}

export function pluralize(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function compareText(one: string, other: string): number {
  return one < other ? -1 : Number(one > other);
}
