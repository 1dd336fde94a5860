import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { type NameConstant, constantOf } from '../app/constants.js';
import type { EventSite } from '../app/site-finder.js';
import { hasModifier, isConstant, outerExpression } from '../app/syntax.js';
import type { TextEdits } from './text-edits.js';

/** Whether a name's type is a string literal or a union of them, which the compiler can check. */
export function hasLiteralType({ checker }: Pick<AppModel, 'checker'>, name: TS.Node): boolean {
  const type = checker.getTypeAtLocation(name);
  return (type.isUnion() ? type.types : [type]).every((each) => each.isStringLiteral());
}

/** The constants that need `as const` for a site's event name to have a literal type. */
export function constantsToNarrow(app: AppModel, site: EventSite): NameConstant[] {
  if (site.isNameFromWrapper || hasLiteralType(app, site.name)) return [];
  return site.names.flatMap(({ origin, isSymbol }) => {
    const constant = isSymbol ? undefined : constantOf(origin);
    return constant && canNarrow(constant) ? constant : [];
  });
}

function canNarrow({ declaration, value }: NameConstant): boolean {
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
  return isFixed && ts.isStringLiteralLike(value) && outerExpression(value).parent === declaration;
}

export function narrow({ declaration, value }: NameConstant, edits: TextEdits): void {
  const { type } = declaration as TS.VariableDeclaration;
  // Remove the annotation. `type.pos` includes leading whitespace, so the colon is at `pos - 1`.
  if (type) edits.splice(type, type.pos - 1, type.end, '');
  if (!keepsLiteral(declaration, value)) edits.insertAfter(value, ' as const');
}
