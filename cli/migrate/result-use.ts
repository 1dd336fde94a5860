// Follows the result of a call to the emitter, to see whether the app depends on that result.
import type TS from 'typescript';
import type { LibraryCall } from '../app/call-parser.js';
import { ts } from '../app/compiler.js';
import type { ReferenceIndex } from '../app/reference-index.js';
import type { EventSite } from '../app/site-finder.js';
import {
  callOf,
  decoratorsOf,
  holderOf,
  innerExpression,
  isConstant,
  nameOf,
  outerExpression,
} from '../app/syntax.js';

/** Functions whose result contains the values that they are given. */
const COMBINATORS = /^Promise\.(all|allSettled|any|race|resolve)$/;
/** Methods whose result contains what their callback returns. */
const CALLBACK_METHODS = ['map', 'flatMap', 'then', 'catch'];
/** Functions and methods that ignore what their callback returns. */
const IGNORING_CALLS = /(^|\.)(forEach|finally|setTimeout|setImmediate|nextTick|queueMicrotask)$/;

type Call = Pick<LibraryCall, 'method' | 'call'> & Partial<Pick<EventSite, 'scope'>>;

/** Whether the old library's result of a call has the type `Promise<any[]>`. */
export function givesArray({ method }: Call): boolean {
  return method === 'emitAsync' || method === 'waitFor';
}

/**
 * Whether the app reads the result of a call to the emitter: the array of `emitAsync()`, or the
 * emitter that a method such as `on()` returns for chaining. Code that only waits for the call or
 * handles its failure does not read the result. A result that cannot be followed counts as read.
 *
 * @param references Lets the search follow variables, and all the callers of a function. Otherwise
 * the search follows only the wrapper calls that lead to the site.
 */
export function usesResult(site: Call, references?: ReferenceIndex): boolean {
  const { parent } = outerExpression(site.call);
  // An arrow such as `(resolve) => emitter.once(name, resolve)` returns the emitter by accident.
  if (!givesArray(site) && ts.isArrowFunction(parent)) return false;
  const holders = new Set<TS.Node>([site.call]);
  for (const holder of holders) {
    const next = nextHoldersOfResult(outerExpression(holder), site, references);
    if (next === undefined) return true;
    for (const each of next) holders.add(each);
  }
  return false;
}

/**
 * The expressions to which `node` passes the result on. An empty list means that the result is
 * dropped, and `undefined` that the result is read.
 */
function nextHoldersOfResult(
  node: TS.Node,
  site: Call,
  references: ReferenceIndex | undefined,
): readonly TS.Node[] | undefined {
  const { parent } = node;
  if (ts.isExpressionStatement(parent) || ts.isVoidExpression(parent)) return [];
  if (ts.isAwaitExpression(parent) || ts.isArrayLiteralExpression(parent)) return [parent];
  if (ts.isSpreadElement(parent)) return [parent];
  if (ts.isConditionalExpression(parent)) return parent.condition === node ? undefined : [parent];
  if (ts.isBinaryExpression(parent)) {
    const isChoice = ['&&', '||', '??'].includes(parent.operatorToken.getText());
    return isChoice && parent.right === node ? [parent] : undefined;
  }
  if (ts.isReturnStatement(parent) || ts.isArrowFunction(parent))
    return receiversOfReturn(ts.findAncestor(parent, ts.isFunctionLike)!, site, references);
  if (ts.isVariableDeclaration(parent)) return usesOfVariable(parent, references);
  if (ts.isPropertyAccessExpression(parent)) return afterMethod(parent, references);
  if (!ts.isCallExpression(parent) || parent.expression === node) return undefined;
  const callee = parent.expression;
  if (COMBINATORS.test(callee.getText())) return [parent];
  const list =
    ts.isPropertyAccessExpression(callee) &&
    callee.name.text === 'push' &&
    references?.declarationOf(callee.expression);
  return list && ts.isVariableDeclaration(list) ? usesOfVariable(list, references) : undefined;
}

function usesOfVariable(
  variable: TS.VariableDeclaration,
  references: ReferenceIndex | undefined,
): TS.Node[] | undefined {
  return ts.isIdentifier(variable.name) ? references?.usesOf(variable) : undefined;
}

/** Where the result goes when a method is called on a promise of the result, or on a list. */
function afterMethod(
  access: TS.PropertyAccessExpression,
  references: ReferenceIndex | undefined,
): TS.Node[] | undefined {
  const call = callOf(access);
  const method = access.name.text;
  if (call === undefined) return undefined;
  if (method === 'push') return [];
  if (method === 'catch' || method === 'finally') return [call];
  if (method !== 'then') return undefined;
  const callback = call.arguments[0] && innerExpression(call.arguments[0]);
  if (!callback || /^(undefined|null)$/.test(callback.getText())) return [call];
  if (ts.isFunctionLike(callback)) {
    const isUnused = (parameter: TS.ParameterDeclaration): boolean =>
      ts.isIdentifier(parameter.name) && references?.usesOf(parameter).length === 0;
    return callback.parameters.every(isUnused) ? [] : undefined;
  }
  const signatures = references?.checker.getTypeAtLocation(callback).getCallSignatures() ?? [];
  const takesNothing = signatures.every(({ parameters }) => parameters.length === 0);
  return signatures.length > 0 && takesNothing ? [] : undefined;
}

/** The calls that receive what a function returns, or `undefined` if any receiver is unknown. */
function receiversOfReturn(
  owner: TS.SignatureDeclaration,
  { scope }: Call,
  references: ReferenceIndex | undefined,
): TS.Node[] | undefined {
  const { parent } = outerExpression(owner);
  if (ts.isCallExpression(parent)) {
    if (IGNORING_CALLS.test(parent.expression.getText())) return [];
    const passesOn = callOf(owner) || CALLBACK_METHODS.includes(nameOf(parent.expression) ?? '');
    return passesOn ? [parent] : undefined;
  }
  const [argument] = owner.parameters.flatMap((parameter) => scope?.get(parameter) ?? []);
  if (argument) return [argument.parent];
  const holder = holderOf(owner);
  // The framework calls a decorated method, such as a route, and may send the result to a client.
  const isDecorated = holder && decoratorsOf(holder).length > 0;
  const calls = holder && !isDecorated ? (references?.usesOf(holder).map(callOf) ?? []) : [];
  return calls.length > 0 && calls.every(Boolean) ? (calls as TS.Node[]) : undefined;
}

/**
 * For `const handle = emitter.on(name, listener)`, the calls `handle.off(name, listener)` or
 * `handle.off()`, which become `handle()`. Returns `undefined` if the result has any other use.
 */
export function unsubscribeCalls(
  { call, name, listener }: EventSite,
  references: ReferenceIndex,
): TS.CallExpression[] | undefined {
  const { parent } = outerExpression(call);
  if (!ts.isVariableDeclaration(parent) || !isConstant(parent) || parent.type) return undefined;
  const isSame = (given: TS.Expression | undefined, own: TS.Expression | undefined): boolean =>
    !!given &&
    given.getText() === own?.getText() &&
    !ts.isFunctionLike(given) &&
    !ts.isCallExpression(given) &&
    references.declarationOf(given) === references.declarationOf(own);
  const calls = usesOfVariable(parent, references)?.map((use) => {
    const access = outerExpression(use).parent;
    const off = /^(off|removeListener)$/.test(nameOf(access) ?? '') ? callOf(access) : undefined;
    const [first, second] = off?.arguments ?? [];
    return !first || (isSame(first, name) && isSame(second, listener)) ? off : undefined;
  });
  return calls?.every(Boolean) ? (calls as TS.CallExpression[]) : undefined;
}
