import type TS from 'typescript';
import { ts } from './compiler.js';
import { holderOf, nameOf, innerExpression, outerExpression } from './syntax.js';
import { returnedExpression } from './value-resolver.js';

/** A declaration that gives an event's name a name in code. */
export interface NameConstant {
  /** As code refers to it: `events.order.created`. */
  readonly label: string;
  /** The variable, field, getter or enum member. */
  readonly declaration: TS.Node;
  /** Its whole value: the name itself, or the outermost object around that. */
  readonly value: TS.Node;
}

/** The constant in which a name is written, if it is in one. */
export function constantOf(origin: TS.Node): NameConstant | undefined {
  const path: string[] = [];
  let value = origin;
  for (let holder = holderAround(value); holder; holder = holderAround(value)) {
    if (ts.isPropertyAssignment(holder)) {
      path.unshift(holder.name.getText());
      value = holder.parent;
      continue;
    }
    const isMember = ts.isClassElement(holder) || ts.isEnumMember(holder);
    const owner = isMember ? [nameOf(holder.parent) ?? 'default'] : [];
    const label = [...owner, nameOf(holder) ?? 'default', ...path].join('.');
    return { label, declaration: holder, value };
  }
  return undefined;
}

/** The outermost object, or the enum, of which a name is an entry. */
export function catalogueOf(origin: TS.Node): TS.Node | undefined {
  const { declaration, value } = constantOf(origin) ?? {};
  if (declaration && ts.isEnumMember(declaration)) return declaration.parent;
  return value === origin ? undefined : value;
}

/** The names in a catalogue. */
export function entriesOf(catalogue: TS.Node): TS.StringLiteralLike[] {
  const members: readonly TS.Node[] = ts.isEnumDeclaration(catalogue)
    ? catalogue.members
    : ts.isObjectLiteralExpression(catalogue)
      ? catalogue.properties
      : [];
  return members.flatMap((member) => {
    const { initializer } = member as TS.EnumMember;
    const value = initializer && innerExpression(initializer);
    return !value ? [] : ts.isStringLiteralLike(value) ? value : entriesOf(value);
  });
}

function holderAround(value: TS.Node): TS.Node | undefined {
  const outer = outerExpression(value);
  const { parent } = outer;
  if (ts.isCallExpression(parent)) {
    return parent.expression.getText() === 'Object.freeze' ? holderAround(parent) : undefined;
  }
  if (ts.isEnumMember(parent) || ts.isExportAssignment(parent)) return parent;
  const getter = ts.findAncestor(parent, ts.isFunctionLike);
  if (getter?.parameters.length === 0 && returnedExpression(getter) === outer)
    return holderOf(getter);
  return holderOf(value);
}
