import type TS from 'typescript';
import { ts } from './compiler.js';
import type { Library } from './libraries.js';
import type { ReferenceIndex } from './reference-index.js';
import { accessOf, callOf } from './syntax.js';
import type { ValueResolver } from './value-resolver.js';

/** A call of `forRoot` or `forRootAsync`, of either library. */
export interface Registration {
  readonly call: TS.CallExpression;
  readonly library: Library;
  /**
   * The literal value of a module option: `undefined` if absent, `null` if not statically known.
   */
  option(name: string): string | boolean | undefined | null;
}

export function registrationsOf(references: ReferenceIndex, values: ValueResolver): Registration[] {
  return [
    ...references.identifiersNamed('forRoot'),
    ...references.identifiersNamed('forRootAsync'),
  ].flatMap((name) => {
    const call = accessOf(name) !== name && callOf(accessOf(name));
    const library = call && references.libraryExportOf(name)?.library;
    if (!call || !library) return [];
    const given = call.arguments.at(-1);
    const option: Registration['option'] = (key) => {
      if (given === undefined) return undefined;
      const member = values.member({ node: given, scope: new Map() }, key);
      if (member) return literalOf(values.follow(member).node) ?? null;
      const type = references.checker.getTypeAtLocation(given);
      return type.getProperty(key) || type.flags & ts.TypeFlags.Any ? null : undefined;
    };
    return { call, library, option };
  });
}

export function literalOf(node: TS.Node): string | boolean | undefined {
  if (ts.isStringLiteralLike(node)) return node.text;
  if (node.kind === ts.SyntaxKind.TrueKeyword) return true;
  return node.kind === ts.SyntaxKind.FalseKeyword ? false : undefined;
}
