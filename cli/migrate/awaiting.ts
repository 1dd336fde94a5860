import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import type { EventSite } from '../app/site-finder.js';
import { decoratorsOf, holderOf, outerExpression } from '../app/syntax.js';
import {
  calleeNameOf,
  callTaking,
  invocationOf,
  methodCallOn,
  referencesTo,
  schedulesCallback,
} from './callers.js';

/** Functions whose result settles only after the promises that they get, or that a callback returns. */
const COMBINATORS = /^(all|allSettled|any|race|resolve|map|flatMap|catch)$/;

/** Functions that run a callback soon, and drop the callback's result. */
const DISCARDERS = /^(forEach|nextTick|queueMicrotask)$/;

/**
 * Whether any code waits for the promise of an `emitAsync()`. The promise is followed through
 * variables, wrappers and callers. A promise that goes to unknown code counts as awaited.
 */
export function isAwaited(app: AppModel, site: EventSite): boolean {
  // A wrapper serves many events, so only the calls that lead to this site count.
  const wrapperCalls = new Set([
    site.at,
    ...[...site.scope.values()].flat().map(({ parent }) => parent),
  ]);
  const seen = new Set<TS.Node>();

  function isValueAwaited(value: TS.Node): boolean {
    if (seen.has(value)) return false;
    seen.add(value);
    const { parent } = outerExpression(value);
    if (ts.isExpressionStatement(parent) || ts.isVoidExpression(parent)) return false;
    if (ts.isAwaitExpression(parent) && !endsFunction(parent)) return true;
    if (ts.isAwaitExpression(parent) || ts.isReturnStatement(parent) || ts.isArrowFunction(parent))
      return isResultAwaited(ts.findAncestor(parent, ts.isFunctionLike)!);
    if (ts.isVariableDeclaration(parent) && ts.isIdentifier(parent.name))
      return app.references.usesOf(parent).some(isValueAwaited);
    const carrier = promiseForwarderOf(value);
    return carrier === undefined || isValueAwaited(carrier);
  }

  function isResultAwaited(callee: TS.SignatureDeclaration): boolean {
    const all = referencesTo(app, callee);
    const own = all.filter((each) => wrapperCalls.has(invocationOf(each)!));
    if (own.length > 0) return own.some(isAwaitedThrough);
    // A framework awaits routes, jobs and hooks, which have a decorator or no caller in the app.
    const isEntryPoint = all.length === 0 || decoratorsOf(holderOf(callee) ?? callee).length > 0;
    return isEntryPoint || all.some(isAwaitedThrough);
  }

  function isAwaitedThrough(reference: TS.Node): boolean {
    const invocation = invocationOf(reference);
    if (invocation) return isValueAwaited(invocation);
    const call = callTaking(reference);
    if (call === undefined) return true;
    const name = calleeNameOf(call);
    if (COMBINATORS.test(name) || name === 'then') return isValueAwaited(call);
    return !DISCARDERS.test(name) && !schedulesCallback(call);
  }

  return isValueAwaited(site.call);
}

/** The expression that passes a promise on without running any code after the promise fulfils. */
function promiseForwarderOf(promise: TS.Node): TS.Node | undefined {
  const { parent } = outerExpression(promise);
  const isOperand =
    ts.isConditionalExpression(parent) ||
    ts.isArrayLiteralExpression(parent) ||
    ts.isSpreadElement(parent) ||
    (ts.isBinaryExpression(parent) && ['&&', '||', '??'].includes(parent.operatorToken.getText()));
  if (isOperand) return parent;
  const call = callTaking(promise);
  return call && COMBINATORS.test(calleeNameOf(call)) ? call : methodCallOn(promise, 'catch');
}

/** Whether no code of the function runs after a node, so that an `await` delays only the callers. */
function endsFunction(node: TS.Node): boolean {
  const { parent } = outerExpression(node);
  if (ts.isFunctionLike(parent)) return true;
  const passesOn =
    ts.isExpressionStatement(parent) ||
    ts.isReturnStatement(parent) ||
    (ts.isBlock(parent) && parent.statements.at(-1) === node) ||
    (ts.isIfStatement(parent) && ts.isStatement(node)) ||
    (ts.isTryStatement(parent) && !parent.finallyBlock);
  return passesOn && endsFunction(parent);
}
