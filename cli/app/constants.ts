import type TS from 'typescript';
import { ts } from './compiler.js';
import { holderOf, nameOf, innerExpression, outerExpression } from './syntax.js';
import { returnedExpression } from './value-resolver.js';

/** A constant that holds an event name. */
export interface NameConstant {
  /** The constant's path as written in code, such as `events.order.created`. */
  readonly label: string;
  /** The variable, field, getter or enum member. */
  readonly declaration: TS.Node;
  /**
   * The declaration's whole value: the name literal, or the outermost object that contains the
   * name.
   */
  readonly value: TS.Node;
}

/** The constant whose value contains the name expression `origin`, if any. */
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

/** The catalogue that contains a name: an enum, or the outermost object literal around the name. */
export function catalogueOf(origin: TS.Node): TS.Node | undefined {
  const { declaration, value } = constantOf(origin) ?? {};
  if (declaration && ts.isEnumMember(declaration)) return declaration.parent;
  return value === origin ? undefined : value;
}

/** The string literals in a catalogue (an enum or an object of names), including nested objects. */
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
