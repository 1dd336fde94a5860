import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { installedVersion, ts } from '../app/compiler.js';
import { decoratorsOf, holderOf, lastNameOf, nameOf, outerExpression } from '../app/syntax.js';
import { callTaking, invocationOf, referencesTo, schedulesCallback } from './callers.js';

/** Code that Nest runs at startup, and from which calls lead to an emit. */
export interface StartupOrigin {
  readonly node: TS.Node;
  /** False if the order of the modules decides whether the old handlers were already bound. */
  readonly isCertain: boolean;
}

/**
 * Finds the constructor, provider factory or lifecycle hook that runs `emit`, through any number of
 * calls, before the old library bound its handlers in `onApplicationBootstrap`.
 */
export function startupOriginOf(app: AppModel, emit: TS.Node): StartupOrigin | undefined {
  let uncertain: StartupOrigin | undefined;
  // A Set's iterator also visits the entries that the loop adds, so this is a breadth-first search.
  const places = new Set([emit]);
  for (const place of places) {
    const owner = ts.findAncestor(place.parent, isCodeOwner);
    if (owner === undefined || followsReadiness(owner, place)) continue;
    if (ts.isConstructorDeclaration(owner) || ts.isPropertyDeclaration(owner)) {
      const constructions = manualConstructionsOf(app, owner.parent);
      if (constructions === undefined) return { node: owner, isCertain: true };
      for (const each of constructions) places.add(each);
      continue;
    }
    const references = referencesTo(app, owner);
    const names = [holderOf(owner), ...references.map(holderOf)].map(
      (each) => each && nameOf(each),
    );
    if (names.includes('onModuleInit') || names.includes('useFactory'))
      return { node: owner, isCertain: true };
    if (names.includes('onApplicationBootstrap') && mayPrecedeOldModule(app, owner))
      uncertain ??= { node: owner, isCertain: false };
    for (const each of references)
      if (ts.isAccessor(owner) || runsAtOnce(app, each)) places.add(each);
  }
  return uncertain;
}

function isCodeOwner(node: TS.Node): node is TS.SignatureDeclaration | TS.PropertyDeclaration {
  return ts.isFunctionLike(node) || ts.isPropertyDeclaration(node);
}

/**
 * Whether the code at a reference to a function runs the function as part of its own work. For a
 * callback, the receiver must be built in, as `forEach()` is, be awaited, or call its parameter.
 */
function runsAtOnce(app: AppModel, reference: TS.Node): boolean {
  const { references, project } = app;
  if (invocationOf(reference)) return true;
  const call = callTaking(reference);
  if (call === undefined || schedulesCallback(call)) return false;
  const { parent } = outerExpression(call);
  if (ts.isAwaitExpression(parent) || ts.isReturnStatement(parent)) return true;
  const receiver = references.declarationOf(lastNameOf(call.expression));
  if (receiver && project.program.isSourceFileDefaultLibrary(receiver.getSourceFile())) return true;
  const callee = app.values.functionOf({ node: call.expression, scope: new Map() });
  const position = call.arguments!.findIndex((each) => each === outerExpression(reference));
  const parameter = callee?.parameters[position];
  return (parameter ? references.usesOf(parameter) : []).some(
    (use) => invocationOf(use) && ts.findAncestor(use, ts.isFunctionLike) === callee,
  );
}

/** Whether the code first waits for `EventEmitterReadinessWatcher`, so that no event was lost. */
function followsReadiness(owner: TS.Node, place: TS.Node): boolean {
  return /\.waitUntilReady\(/.test(owner.getSourceFile().text.slice(owner.getStart(), place.pos));
}

/**
 * The `new` expressions that create a class. Returns `undefined` if Nest may create the class at
 * startup, which rules out a request-scoped provider and a plain class that the app constructs.
 */
function manualConstructionsOf(
  app: AppModel,
  type: TS.ClassLikeDeclaration,
): TS.Node[] | undefined {
  const constructions = [type, ...app.references.subclassesOf(type)]
    .flatMap((each) => app.references.usesOf(each))
    .filter((use) => ts.isNewExpression(use.parent) && use.parent.expression === use)
    .filter((use) => !app.isInTest(use));
  const decorators = decoratorsOf(type).map((each) => each.getText());
  const isManual = decorators.length === 0 && constructions.length > 0;
  return isManual || decorators.some((text) => /\bScope\.REQUEST\b/.test(text))
    ? constructions
    : undefined;
}

/**
 * Whether an `onApplicationBootstrap` hook may run before the hook of `EventEmitterModule`. From
 * Nest 11, global modules start first, so only another global module can be earlier.
 */
function mayPrecedeOldModule(app: AppModel, hook: TS.Node): boolean {
  const { project, references, registrations } = app;
  const nest = installedVersion('@nestjs/core', project.folder);
  if (nest !== undefined && parseInt(nest) < 11) return true;
  if (registrations.some(({ option }) => option('global') === false)) return true;
  const type = ts.findAncestor(hook, ts.isClassLike);
  return (type ? [type, ...references.usesOf(type)] : [])
    .filter((use) => !ts.findAncestor(use, ts.isTypeNode))
    .map((use) => ts.findAncestor(use, ts.isClassLike)?.getText() ?? '')
    .some((module) => /@Global\(|\bglobal: true\b/.test(module));
}
