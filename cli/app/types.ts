import type TS from 'typescript';
import { ts } from './compiler.js';

/** Whether a type reveals no fields: `any`, `unknown`, `never`, `object` or a type parameter. */
export function isOpaqueType(type: TS.Type): boolean {
  const { Any, Unknown, Never, Instantiable, NonPrimitive } = ts.TypeFlags;
  return (
    (type.flags & (Any | Unknown | Never | Instantiable | NonPrimitive)) !== 0 &&
    !(type.flags & ts.TypeFlags.StringLike)
  );
}

export function isNullish(type: TS.Type): boolean {
  return (type.flags & (ts.TypeFlags.Undefined | ts.TypeFlags.Null | ts.TypeFlags.Void)) !== 0;
}

export function isObject(type: TS.Type): boolean {
  return type.isIntersection()
    ? type.types.every(isObject)
    : (type.flags & ts.TypeFlags.Object) !== 0;
}

/** The members of a union, or else the type alone. A type parameter stands for its constraint. */
export function membersOf(type: TS.Type): readonly TS.Type[] {
  const known = (isOpaqueType(type) && type.getConstraint()) || type;
  return known.isUnion() ? known.types : [known];
}

/** The texts that the types allow, or `undefined` unless the types are literals or their unions. */
export function literalsOf(types: readonly TS.Type[]): string[] | undefined {
  const members = types.flatMap(membersOf).filter((member) => !isNullish(member));
  const texts = members.flatMap((member) =>
    member.isStringLiteral() || member.isNumberLiteral() ? String(member.value) : [],
  );
  return texts.length > 0 && texts.length === members.length ? [...new Set(texts)] : undefined;
}
