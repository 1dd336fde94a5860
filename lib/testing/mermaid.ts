import type { Name } from '../core/shared.js';

/** Writes all but letters, digits, dots and hyphens as entity codes, which Mermaid shows as text. */
export function escapeLabel(name: Name): string {
  const text = String(name) || ' ';
  return text.replace(/[^\p{L}\p{N}.-]/gu, (character) => `#${character.codePointAt(0)};`);
}
