/**
 * Quotes and escapes user-supplied text, so that the text cannot break a log line or be mistaken
 * for part of the message.
 */
export function quote(name: string | symbol): string {
  return typeof name === 'symbol'
    ? `Symbol(${escapeText(name.description ?? '')})`
    : `"${escapeText(name)}"`;
}

/** Escapes quotes, line breaks and terminal control characters. */
export function escapeText(text: string): string {
  return JSON.stringify(text)
    .slice(1, -1)
    .replace(
      /[\u007f-\u009f\u2028\u2029]/g,
      (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
    );
}

export function quoteAll(names: readonly (string | symbol)[], separator = ', '): string {
  return names.map(quote).join(separator);
}

/** Joins the first `limit` items and counts the rest. */
export function joinTruncated(items: readonly string[], limit = 10, separator = ', '): string {
  const shown = items.slice(0, limit).join(separator);
  return items.length > limit ? `${shown}${separator}and ${items.length - limit} more` : shown;
}

/** Describes an invalid value for an error message: a primitive in full, anything else by type. */
export function describeValue(value: unknown): string {
  if (typeof value === 'string' || typeof value === 'symbol') return quote(value);
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return value.length === 0 ? '[]' : 'an array';
  if (typeof value === 'bigint') return `${value}n`;
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}

/** Formats a property path in JavaScript syntax, such as `payload.items[0].sku`. */
export function showPath(root: string, path: readonly PropertyKey[]): string {
  const steps = path.map((key) => {
    if (typeof key === 'number') return `[${key}]`;
    return typeof key === 'string' && /^[A-Za-z_$][\w$]*$/.test(key)
      ? `.${key}`
      : `[${quote(key)}]`;
  });
  return root + steps.join('');
}
