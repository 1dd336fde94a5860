import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { OLD_METADATA_KEY } from '../app/libraries.js';

/**
 * The first arguments of calls that pass the old library's metadata key, in place or through a
 * constant. Each argument comes with the string literal that spells the key.
 */
export function metadataKeyArguments({
  project,
  references,
  values,
}: AppModel): { node: TS.Expression; literal: TS.Node }[] {
  if (!project.files.some(({ text }) => text.includes(OLD_METADATA_KEY))) return [];
  return references.calls.flatMap(({ arguments: [node] }) => {
    const literal = node && values.follow({ node, scope: new Map() }).node;
    const isKey = literal && ts.isStringLiteralLike(literal) && literal.text === OLD_METADATA_KEY;
    return isKey ? { node, literal } : [];
  });
}
