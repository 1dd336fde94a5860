import type TS from 'typescript';
import { ts } from './compiler.js';
import type { ReferenceIndex } from './reference-index.js';
import { isConstant, isTransparent } from './syntax.js';
import { isNullish, isOpaqueType, literalsOf, membersOf } from './types.js';
import type { ArgumentScope, ScopedExpression } from './value-resolver.js';

/** A value described as properties of a root value: `event.data.id` is `event` and two keys. */
interface PropertyPath {
  /** The declaration or expression that the path starts from. */
  readonly root: TS.Node;
  readonly keys: readonly string[];
  /** The type of the root, and then the type after each key. */
  readonly types: readonly TS.Type[];
}

/** Stops infinite recursion on self-referencing constants and recursive wrappers. */
const MAX_DEPTH = 20;

/**
 * Relates values that are read from the same object, such as `event.topic` and `event.data`. Sees
 * through constants, destructuring and the parameters of wrappers.
 */
export class PropertyPaths {
  private readonly checker: TS.TypeChecker;

  constructor(private readonly references: ReferenceIndex) {
    this.checker = references.checker;
  }

  /**
   * The types that a value may have, judged by the root object. A wrapper's caller often passes an
   * object of a narrower type than the wrapper declares.
   */
  typesOf({ node, scope }: ScopedExpression): readonly TS.Type[] {
    const { keys, types } = this.pathOf(node, scope);
    return this.typesAt(types[0]!, keys);
  }

  /**
   * The types that `value` may have while `discriminant` equals `text`. Returns `undefined` unless
   * both are read from one object, and the object's type ties the two together.
   */
  narrow(
    value: ScopedExpression,
    discriminant: ScopedExpression,
    text: string,
  ): TS.Type[] | undefined {
    const path = this.pathOf(value.node, value.scope);
    const tag = this.pathOf(discriminant.node, discriminant.scope);
    const shared = tag.keys.findIndex((key, index) => key !== path.keys[index]);
    if (path.root !== tag.root || shared < 0) return undefined;
    const variants = membersOf(tag.types[shared]!).filter((variant) => !isNullish(variant));
    const textsOf = (variant: TS.Type): string[] | undefined =>
      literalsOf(this.typesAt(variant, tag.keys.slice(shared)));
    const matching = variants.filter((variant) => textsOf(variant)?.includes(text) ?? true);
    const isTied = matching.length < variants.length || textsOf(tag.types[shared]!)?.length === 1;
    // The compiler may have narrowed the value further, as after `if (event.data)`.
    const allowed = membersOf(this.checker.getTypeAtLocation(value.node));
    const types = matching
      .flatMap((variant) => this.typesAt(variant, path.keys.slice(shared)))
      .filter((type) => !isNullish(type) || allowed.some(isNullish));
    return isTied && types.length > 0 ? [...new Set(types)] : undefined;
  }

  /** The union members of the type at `keys` below `type`. An unknown property gives `any`. */
  private typesAt(type: TS.Type, [key, ...rest]: readonly string[]): readonly TS.Type[] {
    if (key === undefined) return membersOf(type);
    return membersOf(type)
      .filter((member) => !isNullish(member))
      .flatMap((member) => {
        const property = member.getProperty(key);
        return property
          ? this.typesAt(this.checker.getTypeOfSymbol(property), rest)
          : this.checker.getAnyType();
      });
  }

  /** @param node An expression, or the declaration of a variable, parameter or destructured name. */
  private pathOf(node: TS.Node, scope: ArgumentScope, depth = 0): PropertyPath {
    const type = this.checker.getTypeAtLocation(node);
    const { source, key } = (depth < MAX_DEPTH && this.sourceOf(node, scope)) || {};
    if (source === undefined) {
      const isThis = node.kind === ts.SyntaxKind.ThisKeyword;
      const root = (isThis && ts.findAncestor(node, ts.isClassLike)) || node;
      return { root, keys: [], types: [type] };
    }
    const { root, keys, types } = this.pathOf(source, scope, depth + 1);
    if (key !== undefined) return { root, keys: [...keys, key], types: [...types, type] };
    const narrowest = breadthOf(type) < breadthOf(types.at(-1)!) ? type : types.at(-1)!;
    return { root, keys, types: [...types.slice(0, -1), narrowest] };
  }

  /** The node that a value is copied from or, if there is a `key`, is a property of. */
  private sourceOf(
    node: TS.Node,
    scope: ArgumentScope,
  ): { source: TS.Node | undefined; key?: string } | undefined {
    if (isTransparent(node)) return { source: node.expression };
    if (ts.isIdentifier(node)) return { source: this.references.declarationOf(node) };
    if (ts.isParameter(node) && !node.dotDotDotToken) return { source: scope.get(node)?.[0] };
    if (ts.isVariableDeclaration(node) && isConstant(node)) return { source: node.initializer };
    if (ts.isPropertyAccessExpression(node))
      return { source: node.expression, key: node.name.text };
    if (ts.isElementAccessExpression(node) && ts.isLiteralExpression(node.argumentExpression))
      return { source: node.expression, key: node.argumentExpression.text };
    if (!ts.isBindingElement(node) || node.dotDotDotToken || node.initializer) return undefined;
    const { parent: pattern, propertyName = node.name } = node;
    if (ts.isArrayBindingPattern(pattern))
      return { source: pattern.parent, key: String(pattern.elements.indexOf(node)) };
    return 'text' in propertyName ? { source: pattern.parent, key: propertyName.text } : undefined;
  }
}

/** The number of members in a type's union, for picking the narrower of two types. */
function breadthOf(type: TS.Type): number {
  const members = membersOf(type);
  return members.some(isOpaqueType) ? Infinity : members.length;
}
