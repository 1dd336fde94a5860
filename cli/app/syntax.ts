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

type TransparentExpression = TS.Expression & { readonly expression: TS.Expression };

/** Parentheses, casts and the like, which have the value of what is in them. */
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

/** The node with all the wrappers around it. */
export function outerExpression(node: TS.Node): TS.Node {
  return isTransparent(node.parent) && node.parent.expression === node
    ? outerExpression(node.parent)
    : node;
}

/** `a.b` for its `b`, and otherwise the identifier itself. */
export function accessOf(name: TS.Node): TS.Node {
  const { parent } = name;
  if (ts.isPropertyAccessExpression(parent) && parent.name === name) return parent;
  return ts.isQualifiedName(parent) && parent.right === name ? parent : name;
}

/** The `b` of `a.b`, and otherwise the expression itself. */
export function lastNameOf(node: TS.Expression): TS.Node {
  return ts.isPropertyAccessExpression(node) ? node.name : node;
}

/** The call of which this is the callee. */
export function callOf(callee: TS.Node): TS.CallExpression | undefined {
  const { parent } = outerExpression(callee);
  return ts.isCallExpression(parent) && parent.expression === outerExpression(callee)
    ? parent
    : undefined;
}

/** The name of a declaration or property, unless that is computed or a pattern. */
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

/** The declaration by whose name a function is called: itself, or the variable or field that holds it. */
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

/** `Class.method` or the function that a node is in, or else its file. */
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
