// Finds the reasons why a call cannot migrate to the bus automatically. Each reason ends with the
// manual fix.
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { textOf } from '../app/name-resolver.js';
import type { EventSite } from '../app/site-finder.js';
import { accessOf, callOf, innerExpression } from '../app/syntax.js';
import { quote } from '../text.js';
import { type Obstacle, obstacleInOptions, UNCERTAIN_OPTIONS } from './listener-options.js';
import { unsubscribeCalls, usesResult } from './result-use.js';

/** Members of EventEmitter2 that the bus lacks, each with the replacement to suggest. */
const OLD_MEMBERS = new Map([
  ['onAny', "on('**', listener, { envelope: true })"],
  ['prependAny', "on('**', listener, { envelope: true, priority: 1 })"],
  ['offAny', 'the function that on() returns'],
  ['listenersAny', "listeners('**')"],
  ['many', 'on(name, listener, { times })'],
  ['prependMany', 'on(name, listener, { times, priority: 1 })'],
  ['prependListener', 'on(name, listener, { priority: 1 })'],
  ['prependOnceListener', 'once(name, listener, { priority: 1 })'],
  ['hasListeners', 'listenerCount(name) > 0'],
  ['getMaxListeners', 'nothing, as there is no limit'],
  ['listenTo', 'the module option "emitter"'],
  ['stopListeningTo', 'the module option "emitter"'],
  ['event', 'the listener option "envelope: true"'],
]);

/** Every access to the member `name` of an EventEmitter2, including accesses through a cast. */
export function accessesOf(
  { references, calls }: AppModel,
  name: string,
): TS.PropertyAccessExpression[] {
  return references
    .identifiersNamed(name)
    .map(accessOf)
    .filter(ts.isPropertyAccessExpression)
    .filter(({ expression }) => {
      const emitter = calls.emitterOf(expression) ?? calls.emitterOf(innerExpression(expression));
      return emitter?.library === 'old' && !emitter.subclass;
    });
}

export function obstaclesInMembers(
  app: AppModel,
): { access: TS.PropertyAccessExpression; reason: string }[] {
  const lacking = [...OLD_MEMBERS].flatMap(([name, successor]) =>
    accessesOf(app, name).map((access) => ({
      access,
      reason: `The bus has no such ${name}. Use ${successor}.`,
    })),
  );
  const chained = ['off', 'setMaxListeners']
    .flatMap((name) => accessesOf(app, name))
    .filter((access) => {
      const call = callOf(access);
      return call && usesResult({ method: access.name.text, call }, app.references);
    })
    .map((access) => ({
      access,
      reason: `${access.name.text}() does not return the bus, so calls do not chain. Write one call for each statement.`,
    }));
  return [...lacking, ...chained];
}

/** What keeps a site on the old library. The sites of one wrapper may share an obstacle. */
export function obstacleAt(app: AppModel, site: EventSite): Obstacle | undefined {
  if (OLD_MEMBERS.has(site.method)) return undefined;
  const reason = obstacleInName(app, site);
  return reason ? { node: site.at, reason } : obstacleInArguments(app, site);
}

function obstacleInName(app: AppModel, site: EventSite): string | undefined {
  const { checker, oldDelimiter } = app;
  const type = checker.getTypeAtLocation(
    app.values.follow({ node: site.name, scope: site.scope }).node,
  );
  if (checker.isArrayLikeType(type) && !(type.flags & ts.TypeFlags.Any)) {
    const isPlain =
      ts.isArrayLiteralExpression(site.name) && site.name.elements.every(ts.isStringLiteralLike);
    if (isPlain && oldDelimiter) return undefined;
    return 'The old library takes a list for the segments of one name, and the bus for several names. Write the name as a string.';
  }
  for (const selector of site.names.map((each) => textOf(each)!)) {
    const wasPattern = app.isPatternAt(site, selector);
    if (wasPattern && site.role === 'emit') {
      return `The bus emits ${quote(selector)} as plain text, not to each name that it matches. Emit those names.`;
    }
    if (wasPattern && !site.isStandalone && oldDelimiter !== '.') {
      return `The pattern ${quote(selector)} needs the delimiter ${quote(oldDelimiter!)}, and the bus has only ".". Rename the events, or list their names.`;
    }
    if (!wasPattern && app.isPatternAt({ ...site, library: 'new' }, selector)) {
      return `${quote(selector)} was plain text to the old library as it is set up, and is a pattern to the bus. See that this handler should run.`;
    }
    if (selector === 'newListener' || selector === 'removeListener') {
      return `The bus does not emit ${quote(selector)}. Use its option "debug".`;
    }
  }
  return undefined;
}

function obstacleInArguments(app: AppModel, site: EventSite): Obstacle | undefined {
  const { role, method, call, handler, options } = site;
  if (method === 'waitFor' && call.arguments[1] && !ts.isNumericLiteral(call.arguments[1])) {
    return {
      node: call,
      reason: 'The options of waitFor() differ. Use "multiArgs: true", with "timeout" and "match".',
    };
  }
  const { references } = app;
  if (role === 'listen' && usesResult(site, references) && !unsubscribeCalls(site, references)) {
    return {
      node: call,
      reason: `${method}() returns the function that unsubscribes, so calls do not chain, as in on().off(). Write one call for each statement.`,
    };
  }
  const isFunction =
    handler && (ts.isFunctionExpression(handler) || ts.isFunctionDeclaration(handler));
  if (isFunction && /\bthis\b/.test(handler.getText()) && !/\.bind\(/.test(call.getText())) {
    return {
      node: handler,
      reason:
        'The bus gives a listener no "this". For the name of the event, use the option "envelope: true".',
    };
  }
  if (role === 'listen' && options && !ts.isObjectLiteralExpression(options))
    return { node: options, reason: UNCERTAIN_OPTIONS };
  return obstacleInOptions(app, site);
}
