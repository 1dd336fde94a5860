// Steps from a function outward to the code that runs the function.
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { callOf, holderOf, lastNameOf, nameOf, outerExpression } from '../app/syntax.js';

/** Functions that store a callback for later, by the names that Node and most packages use. */
const SCHEDULERS =
  /^(set(Timeout|Interval|Immediate)|on([A-Z]\w*)?|once|add\w*Listener|p?subscribe|consume|process|listen|register\w*|schedule\w*)$/;

/**
 * The expressions outside tests that evaluate to a function: the uses of the function's name,
 * including uses through an interface or base class, or else the anonymous function itself.
 */
export function referencesTo(app: AppModel, callee: TS.SignatureDeclaration): TS.Node[] {
  const { references, checker } = app;
  const holder = holderOf(callee);
  if (holder === undefined) return [callee];
  const { parent: type } = holder;
  const inherited = (ts.isClassLike(type) ? [type, ...references.basesOf(type)] : [])
    .flatMap(({ heritageClauses = [] }) => heritageClauses.flatMap(({ types }) => types))
    .map((base) => checker.getTypeAtLocation(base).getProperty(nameOf(holder) ?? ''))
    .flatMap((symbol) => symbol?.declarations ?? []);
  return [holder, ...inherited]
    .flatMap((each) => references.usesOf(each))
    .filter((use) => !app.isInTest(use) && !ts.findAncestor(use, ts.isTypeQueryNode))
    .map((use) => methodCallOn(use, 'bind') ?? use);
}

/** The call that runs a function directly: `f()`, `f.call()` or `f.apply()`. */
export function invocationOf(reference: TS.Node): TS.CallExpression | undefined {
  return callOf(reference) ?? methodCallOn(reference, 'call', 'apply');
}

/** The call `value.method()`, if the code calls one of `methods` on the value. */
export function methodCallOn(value: TS.Node, ...methods: string[]): TS.CallExpression | undefined {
  const { parent } = outerExpression(value);
  return ts.isPropertyAccessExpression(parent) && methods.includes(parent.name.text)
    ? callOf(parent)
    : undefined;
}

/** The call or `new` expression that takes a value as an argument. */
export function callTaking(value: TS.Node): TS.CallExpression | TS.NewExpression | undefined {
  const argument = outerExpression(value);
  const { parent } = argument;
  return ts.isCallOrNewExpression(parent) && parent.expression !== argument ? parent : undefined;
}

export function calleeNameOf({ expression }: TS.CallExpression | TS.NewExpression): string {
  return lastNameOf(expression).getText();
}

/** Whether a call stores its callback for later, as a timer or a subscription does. */
export function schedulesCallback(call: TS.CallExpression | TS.NewExpression): boolean {
  const name = calleeNameOf(call);
  return ts.isNewExpression(call) ? name !== 'Promise' : SCHEDULERS.test(name);
}
