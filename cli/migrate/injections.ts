// Analyses how an app injects, provides, constructs and extends EventEmitter2, and how the app uses
// EventEmitterReadinessWatcher.
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { callOf, decoratorsOf, lastNameOf, nameOf } from '../app/syntax.js';

/** Methods that behave the same on the bus, so that their calls need no rewrite. */
const COMPATIBLE_METHODS = ['emit', 'emitAsync'];

/** The reason why a use of `EventEmitter2` cannot become `TypedEventBus`, if there is one. */
export function obstacleInUse(app: AppModel, use: TS.Node): string | undefined {
  const { parent } = use;
  if (ts.isExpressionWithTypeArguments(parent)) {
    return 'A subclass of EventEmitter2 cannot be converted. Inject TypedEventBus in its place, or extend that.';
  }
  if (ts.isNewExpression(parent) && parent.expression === use && !app.isInTest(use)) {
    return 'This makes an emitter of its own. For a typed one, use new TypedEventBus().';
  }
  if (ts.isPropertyAccessExpression(parent) && !['name', 'prototype'].includes(parent.name.text)) {
    return `TypedEventBus has no static ${parent.name.text}.`;
  }
  return receiversOf(app, use).some((receiver) => hidesCalls(app, receiver))
    ? 'The emitter goes by another type here, so its calls cannot be converted. Give it the type EventEmitter2.'
    : undefined;
}

/** Whether this use is a custom provider that overrides the `EventEmitter2` token. */
export function replacesEmitter(app: AppModel, use: TS.Node): boolean {
  const { parent } = use;
  if (!ts.isPropertyAssignment(parent) || nameOf(parent) !== 'provide') return false;
  return !app.isInTest(use) && !/\bTypedEventBus\b/.test(parent.parent.getText());
}

/**
 * Whether this use is an injection token: a constructor parameter's type, or the class as a value.
 */
export function isInjectionToken({ parent }: TS.Node): boolean {
  if (ts.isTypeReferenceNode(parent)) return ts.isConstructorDeclaration(parent.parent.parent);
  return (
    !ts.isExpressionWithTypeArguments(parent) &&
    !ts.isNewExpression(parent) &&
    !ts.isPropertyAccessExpression(parent)
  );
}

/** The parameters and fields that receive the emitter through this use of the injection token. */
export function receiversOf(app: AppModel, use: TS.Node): TS.Node[] {
  const { parent } = use;
  if (ts.isCallExpression(parent) && ts.isDecorator(parent.parent)) return [parent.parent.parent];
  const property = ts.isArrayLiteralExpression(parent) ? parent.parent : parent;
  if (!ts.isPropertyAssignment(property)) return [];
  const sibling = (key: string): TS.Expression | undefined =>
    app.values.member({ node: property.parent, scope: new Map() }, key)?.node;
  if (nameOf(property) === 'inject' && ts.isArrayLiteralExpression(parent)) {
    const written = property.parent.properties.find((each) => nameOf(each) === 'useFactory');
    const value = sibling('useFactory');
    const factory = value ? app.values.functionOf({ node: value, scope: new Map() }) : written;
    const parameter =
      factory &&
      ts.isFunctionLike(factory) &&
      factory.parameters[parent.elements.indexOf(use as TS.Expression)];
    return parameter ? [parameter] : [];
  }
  const alias = nameOf(property) === 'useExisting' ? sibling('provide') : undefined;
  if (alias === undefined) return [];
  const text = lastNameOf(alias).getText();
  const names = (member: TS.ParameterDeclaration | TS.PropertyDeclaration): boolean =>
    member.type?.getText() === text ||
    decoratorsOf(member).some((each) => each.getText().includes(text));
  const members = app.references.classes.flatMap((type) => [...type.members]);
  const parameters = members
    .filter(ts.isConstructorDeclaration)
    .flatMap((each) => [...each.parameters]);
  return [...parameters, ...members.filter(ts.isPropertyDeclaration)].filter(names);
}

function hidesCalls({ calls, references }: AppModel, receiver: TS.Node): boolean {
  const emitter = calls.emitterOf((receiver as TS.ParameterDeclaration).name as TS.Expression);
  if (emitter) return emitter.subclass !== undefined;
  return references
    .usesOf(receiver)
    .some(
      ({ parent }) =>
        ts.isPropertyAccessExpression(parent) &&
        callOf(parent) &&
        !COMPATIBLE_METHODS.includes(parent.name.text),
    );
}

/**
 * Returns the nodes to delete in order to remove an injected readiness watcher: the constructor
 * parameter and the `await waitUntilReady()` statements. Returns `undefined` if the watcher has any
 * other use, or if the app constructs or extends the class itself.
 */
export function removableWatcher({ references }: AppModel, use: TS.Node): TS.Node[] | undefined {
  const parameter = ts.findAncestor(use, ts.isParameter);
  if (!parameter || !ts.isConstructorDeclaration(parameter.parent)) return undefined;
  const type = parameter.parent.parent;
  const isConstructedManually = references
    .usesOf(type)
    .some(({ parent }) => ts.isNewExpression(parent) || ts.isExpressionWithTypeArguments(parent));
  const statements = references
    .usesOf(parameter)
    .map((each) => ts.findAncestor(each, ts.isStatement)!);
  const onlyWaits = statements.every(
    (statement) =>
      ts.isBlock(statement.parent) &&
      /^await this\.\w+\.waitUntilReady\(\);?$/.test(statement.getText()),
  );
  return onlyWaits && !isConstructedManually ? [parameter, ...statements] : undefined;
}
