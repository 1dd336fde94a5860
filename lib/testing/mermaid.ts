import type { Name } from '../core/shared.js';

/**
 * Escapes a name for a Mermaid label. Every character except letters, digits, dots and hyphens
 * becomes an entity code, which Mermaid shows as text.
 */
export function escapeLabel(name: Name): string {
  const text = String(name) || ' ';
  return text.replace(/[^\p{L}\p{N}.-]/gu, (character) => `#${character.codePointAt(0)};`);
}
