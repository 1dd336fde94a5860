import type TS from 'typescript';
import type { App } from '../app/app.js';
import { ts } from '../app/compiler.js';
import { type Constant, constantOf } from '../app/constants.js';
import type { Site } from '../app/sites.js';
import { hasModifier, isConstant, wrapped } from '../app/syntax.js';
import type { Edits } from './edits.js';

/** Whether the compiler knows a name to be one of a few strings, and so checks it. */
export function isNarrow({ checker }: Pick<App, 'checker'>, name: TS.Node): boolean {
  const type = checker.getTypeAtLocation(name);
  return (type.isUnion() ? type.types : [type]).every((each) => each.isStringLiteral());
}

/** The constants that would give a site's name its literal type, if they said `as const`. */
export function wideConstants(app: App, site: Site): Constant[] {
  if (site.isShared || isNarrow(app, site.name)) return [];
  return site.names.flatMap(({ origin, isSymbol }) => {
    const constant = isSymbol ? undefined : constantOf(origin);
    return constant && canNarrow(constant) ? constant : [];
  });
}

function canNarrow({ declaration, value }: Constant): boolean {
  const { type } = declaration as TS.VariableDeclaration;
  const isLiteral = ts.isStringLiteralLike(value) || ts.isTemplateExpression(value);
  if (ts.isEnumMember(declaration) || ts.isAssertionExpression(value.parent)) return false;
  if (type) return isLiteral && type.kind === ts.SyntaxKind.StringKeyword;
  return ts.isObjectLiteralExpression(value) || (isLiteral && !keepsLiteral(declaration, value));
}

function keepsLiteral(declaration: TS.Node, value: TS.Node): boolean {
  const isFixed = ts.isVariableDeclaration(declaration)
    ? isConstant(declaration)
    : hasModifier(declaration, 'Readonly');
  return isFixed && ts.isStringLiteralLike(value) && wrapped(value).parent === declaration;
}

export function narrow({ declaration, value }: Constant, edits: Edits): void {
  const { type } = declaration as TS.VariableDeclaration;
  // The colon is the last character before a type's own leading space.
  if (type) edits.splice(type, type.pos - 1, type.end, '');
  if (!keepsLiteral(declaration, value)) edits.after(value, ' as const');
}
