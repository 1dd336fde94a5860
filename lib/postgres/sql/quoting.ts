/**
 * Writes every unusual character as a Unicode escape. The result has no quote, no `$` and no `?`,
 * so it is safe inside a function's body and in a driver that has placeholders of its own.
 */
function withUnicodeEscapes(text: string): string {
  return text.replace(
    /\W/gu,
    (character) => `\\+${character.codePointAt(0)!.toString(16).padStart(6, '0')}`,
  );
}

export function quoteIdentifier(name: string): string {
  return /\W/.test(name) ? `U&"${withUnicodeEscapes(name)}"` : `"${name}"`;
}

export function quoteLiteral(text: string): string {
  return /\W/.test(text) ? `U&'${withUnicodeEscapes(text)}'` : `'${text}'`;
}
