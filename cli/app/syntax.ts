import type TS from 'typescript';
import { compareText } from '../text.js';
import { ts } from './compiler.js';
import { displayPath } from './project.js';

export interface SourceLocation {
  readonly file: string;
  readonly line: number;
}

export function locationOf(node: TS.Node): SourceLocation {
  const file = node.getSourceFile();
  const { line } = file.getLineAndCharacterOfPosition(node.getStart());
  return { file: displayPath(file.fileName), line: line + 1 };
}

export function displayLocation(node: TS.Node): string {
  const { file, line } = locationOf(node);
  return `${file}:${line}`;
}

export function compareLocations(one: SourceLocation, other: SourceLocation): number {
  return compareText(one.file, other.file) || one.line - other.line;
}

/** Whether `node` is `ancestor` itself, or is nested in `ancestor`. */
export function isWithin(node: TS.Node, ancestor: TS.Node | undefined): boolean {
  return ts.findAncestor(node, (each) => each === ancestor) !== undefined;
}

type TransparentExpression = TS.Expression & { readonly expression: TS.Expression };

/** Whether a node leaves its operand's value unchanged: parentheses, a cast, `satisfies` or `!`. */
export function isTransparent(node: TS.Node): node is TransparentExpression {
  return (
    ts.isParenthesizedExpression(node) ||
    ts.isAssertionExpression(node) ||
    ts.isSatisfiesExpression(node) ||
    ts.isNonNullExpression(node)
  );
}

export function innerExpression(node: TS.Expression): TS.Expression {
  return isTransparent(node) ? innerExpression(node.expression) : node;
}

/** The outermost parentheses, cast, `satisfies` or `!` around a node, or else the node itself. */
export function outerExpression(node: TS.Node): TS.Node {
  return isTransparent(node.parent) && node.parent.expression === node
    ? outerExpression(node.parent)
    : node;
}

/** Given the `b` of `a.b`, returns `a.b`. Any other identifier is returned unchanged. */
export function accessOf(name: TS.Node): TS.Node {
  const { parent } = name;
  if (ts.isPropertyAccessExpression(parent) && parent.name === name) return parent;
  return ts.isQualifiedName(parent) && parent.right === name ? parent : name;
}

/** Given `a.b`, returns `b`. Any other expression is returned unchanged. */
export function lastNameOf(node: TS.Expression): TS.Node {
  return ts.isPropertyAccessExpression(node) ? node.name : node;
}

/** The call expression that calls `callee`, if the node is being called. */
export function callOf(callee: TS.Node): TS.CallExpression | undefined {
  const { parent } = outerExpression(callee);
  return ts.isCallExpression(parent) && parent.expression === outerExpression(callee)
    ? parent
    : undefined;
}

/** The name of a declaration or property. `undefined` for a computed name or a binding pattern. */
export function nameOf(node: TS.Node): string | undefined {
  const { name } = node as TS.NamedDeclaration;
  return name && 'text' in name ? name.text : undefined;
}

export function hasModifier(node: TS.Node, flag: 'Static' | 'Readonly' | 'Abstract'): boolean {
  return (ts.getCombinedModifierFlags(node as TS.Declaration) & ts.ModifierFlags[flag]) !== 0;
}

export function isConstant(node: TS.Node): boolean {
  return (ts.getCombinedNodeFlags(node) & ts.NodeFlags.Const) !== 0;
}

export function decoratorsOf(node: TS.Node): readonly TS.Decorator[] {
  return (ts.canHaveDecorators(node) && ts.getDecorators(node)) || [];
}

/**
 * The declaration that names a function or value: the function or class member itself, or the
 * variable or property that the value is assigned to.
 */
export function holderOf(node: TS.Node): TS.Node | undefined {
  if (ts.isFunctionDeclaration(node) || ts.isClassElement(node)) return node;
  if (ts.isMethodDeclaration(node)) return node;
  const { parent } = outerExpression(node);
  const holds =
    ts.isVariableDeclaration(parent) ||
    ts.isPropertyDeclaration(parent) ||
    ts.isPropertyAssignment(parent);
  return holds ? parent : undefined;
}

/** A label for the code that contains a node: `Class.method`, a function name, or the file path. */
export function ownerOf(node: TS.Node): string {
  const member = ts.findAncestor(node, ts.isClassElement);
  if (member && ts.isClassLike(member.parent)) {
    const method = ts.isConstructorDeclaration(member) ? 'constructor' : member.name?.getText();
    return `${nameOf(member.parent) ?? 'default'}.${nameOf(member) ?? method ?? 'static'}`;
  }
  const outer = ts.findAncestor(node.parent, (each) => {
    const holder = ts.isFunctionLike(each) ? holderOf(each) : undefined;
    return holder !== undefined && nameOf(holder) !== undefined;
  });
  return outer ? nameOf(holderOf(outer)!)! : locationOf(node).file;
}
