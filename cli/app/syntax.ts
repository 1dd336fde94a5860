import type TS from 'typescript';
import { compareText } from '../text.js';
import { ts } from './compiler.js';
import { shownPath } from './project.js';

export interface Place {
  readonly file: string;
  readonly line: number;
}

export function placeOf(node: TS.Node): Place {
  const file = node.getSourceFile();
  const { line } = file.getLineAndCharacterOfPosition(node.getStart());
  return { file: shownPath(file.fileName), line: line + 1 };
}

export function shownPlace(node: TS.Node): string {
  const { file, line } = placeOf(node);
  return `${file}:${line}`;
}

export function byPlace(one: Place, other: Place): number {
  return compareText(one.file, other.file) || one.line - other.line;
}

type Wrapper = TS.Expression & { readonly expression: TS.Expression };

/** Parentheses, casts and the like, which have the value of what is in them. */
export function isWrapper(node: TS.Node): node is Wrapper {
  return (
    ts.isParenthesizedExpression(node) ||
    ts.isAssertionExpression(node) ||
    ts.isSatisfiesExpression(node) ||
    ts.isNonNullExpression(node)
  );
}

export function unwrapped(node: TS.Expression): TS.Expression {
  return isWrapper(node) ? unwrapped(node.expression) : node;
}

/** The node with all the wrappers around it. */
export function wrapped(node: TS.Node): TS.Node {
  return isWrapper(node.parent) && node.parent.expression === node ? wrapped(node.parent) : node;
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
  const { parent } = wrapped(callee);
  return ts.isCallExpression(parent) && parent.expression === wrapped(callee) ? parent : undefined;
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
  const { parent } = wrapped(node);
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
  return outer ? nameOf(holderOf(outer)!)! : placeOf(node).file;
}
