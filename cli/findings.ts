import type TS from 'typescript';
import type { AppModel } from './app/app-model.js';
import { ts } from './app/compiler.js';
import { catalogueOf, type NameConstant, constantOf, entriesOf } from './app/constants.js';
import {
  type ResolvedName,
  isUnreadable,
  matchesPartialName,
  textOf,
} from './app/name-resolver.js';
import { PayloadChecker } from './app/payload-checker.js';
import { isProvided } from './app/providers.js';
import { bootstrapCallsOf, importsDependentPackage } from './app/startup.js';
import type { EventSite } from './app/site-finder.js';
import {
  accessOf,
  compareLocations,
  callOf,
  hasModifier,
  nameOf,
  ownerOf,
  locationOf,
  displayLocation,
} from './app/syntax.js';
import { withProgress } from './progress.js';
import { pluralize, quote } from './text.js';

/** A message about one location in the app's source. */
export interface SourceNote {
  readonly node: TS.Node;
  readonly message: string;
}

/** Events that an emitter emits by itself, with no emit call in the app. */
const BUILT_IN_EVENTS = ['error', 'newListener', 'removeListener'];

/** The rules of `check`. A rule words its results more carefully if `isCertain` is false. */
export const RULES: Record<string, (app: AppModel, isCertain: boolean) => SourceNote[]> = {
  'missing-module': missingModule,
  'unprovided-handler': unprovidedHandlers,
  'never-emitted': neverEmitted,
  'duplicate-name': duplicateNames,
  'payload-mismatch': payloadMismatches,
  'unchecked-name': uncheckedNames,
};

function missingModule(app: AppModel): SourceNote[] {
  const isInApp = (node: TS.Node): boolean => !app.isInTest(node);
  const handlers = app.sites.filter(
    ({ library, role, handler, at }) =>
      library === 'new' && role === 'decorate' && handler && isInApp(at),
  );
  const isRegistered = app.registrations.some(
    ({ library, call }) => library === 'new' && isInApp(call),
  );
  if (handlers.length === 0 || isRegistered) return [];
  const bootstrap = bootstrapCallsOf(app.references).find(isInApp);
  if (bootstrap === undefined || importsDependentPackage(app.references)) return [];
  const { at } = handlers[0]!;
  const message =
    `Nothing calls TypedEventsModule.forRoot() or forRootAsync(), so handlers such as ${ownerOf(at)} ` +
    `(${displayLocation(at)}) cannot run. Add TypedEventsModule.forRoot() to the root module's "imports".`;
  return [{ node: bootstrap, message }];
}

function unprovidedHandlers(app: AppModel): SourceNote[] {
  const methods = new Set(
    app.sites.filter(({ role }) => role === 'decorate').map(({ handler }) => handler),
  );
  return app.references.classes.flatMap((type) => {
    const own = type.members.filter((member) => methods.has(member as TS.MethodDeclaration));
    const isRelevantUse = (use: TS.Node): boolean => app.isInTest(type) || !app.isInTest(use);
    if (own.length === 0 || isProvided(type, app.references, isRelevantUse)) return [];
    const what = hasModifier(type, 'Abstract') ? 'a subclass of it' : 'it';
    const message =
      `No module provides ${nameOf(type) ?? 'this class'}, so its ${pluralize(own.length, 'handler')} ` +
      `cannot run: ${own.map((member) => member.name!.getText()).join(', ')}. Add ${what} to a ` +
      'module\'s "providers", or delete it.';
    return { node: type.name ?? type, message };
  });
}

/** The emits, outside tests, that may send any event because no part of their name is known. */
export function unreadableEmits(app: AppModel): EventSite[] {
  return app.sites.filter(
    ({ role, unresolvedNames, at }) =>
      role === 'emit' && unresolvedNames.some(isUnreadable) && !app.isInTest(at),
  );
}

function neverEmitted(app: AppModel, isCertain: boolean): SourceNote[] {
  const emits = app.sites.filter(({ role }) => role === 'emit');
  const unresolved = emits
    .flatMap((site) => site.unresolvedNames)
    .filter((name) => !isUnreadable(name));
  const partlyKnown = unresolved.filter((name) => textOf(name) === undefined);
  const others = [...unresolved, ...namesEmittedElsewhere(app)];
  const emitted = app.events.filter(({ emitters }) => emitters.length > 0);
  const mayBeEmitted = (site: EventSite, selector: string): boolean =>
    (BUILT_IN_EVENTS.includes(selector) && site.role !== 'decorate') ||
    emitted.some(({ name }) => app.selects(site, selector, name)) ||
    others.some(
      (name) =>
        matchesPartialName(name, selector) || app.selects(site, selector, name.pieces.join('x')),
    ) ||
    (app.isPatternAt(site, selector) &&
      partlyKnown.some(
        ({ pieces: [start] }) =>
          selector.startsWith(start!) || start!.startsWith(selector.split('*')[0]!),
      ));
  return app.sites
    .filter((site) => site.role !== 'emit')
    .flatMap((site) =>
      [...new Set(site.names.map((name) => textOf(name)!))]
        .filter((selector) => !mayBeEmitted(site, selector))
        .map((selector) => {
          const isPlainText = selector.includes('*') && site.library === 'old' && !app.oldDelimiter;
          const fix = isPlainText
            ? 'Without the option "wildcard", the old library takes a "*" as plain text.'
            : 'Correct the name, emit it, or delete the handler.';
          const verb = site.role === 'wait' ? 'waits for' : 'handles';
          const verdict =
            isCertain || isPlainText
              ? `which nothing in this project emits. ${fix}`
              : 'which no emit with a readable name sends.';
          const message = `${ownerOf(site.at)} ${verb} ${quote(selector)}, ${verdict}`;
          return { node: site.at, message };
        }),
    );
}

/**
 * The names emitted on objects that may be the bus at run time: an external emitter joined to the
 * bus, or a value typed as an interface or `any`.
 */
function namesEmittedElsewhere({
  references,
  registrations,
  names,
  calls,
}: AppModel): ResolvedName[] {
  const joinsEmitter = registrations.some(({ library, call, option }) => {
    const [first] = call.arguments;
    const isEmitter = first && references.checker.getTypeAtLocation(first).getProperty('emit');
    return (
      library === 'new' &&
      (isEmitter || option('emitter') !== undefined || /\bemitter\b/.test(call.getText()))
    );
  });
  return [
    ...references.identifiersNamed('emit'),
    ...references.identifiersNamed('emitAsync'),
  ].flatMap((method) => {
    const call = callOf(accessOf(method));
    if (!call?.arguments[0] || calls.parse(call)) return [];
    const declaration = references.declarationOf(method);
    const isFromDependency = declaration?.getSourceFile().isDeclarationFile;
    if (isFromDependency ? !joinsEmitter : declaration && 'body' in declaration && declaration.body)
      return [];
    return names.resolve({ node: call.arguments[0], scope: new Map() });
  });
}

function duplicateNames(app: AppModel): SourceNote[] {
  const groups = new Map<string, { text: string; constants: Map<TS.Node, NameConstant> }>();
  const add = (group: unknown, text: string, origin: TS.Node): void => {
    const constant = app.isInTest(origin) ? undefined : constantOf(origin);
    if (!constant || isLocal(constant.declaration)) return;
    const key = JSON.stringify([group, text]);
    if (!groups.has(key)) groups.set(key, { text, constants: new Map() });
    groups.get(key)!.constants.set(origin, constant);
  };
  const used = new Set<TS.Node>();
  for (const { names, bus } of app.sites) {
    for (const name of names.filter(({ isSymbol }) => !isSymbol)) {
      used.add(name.origin);
      add({ bus }, textOf(name)!, name.origin);
    }
  }
  // Also compare the unused entries of each object or enum that holds event names. Two of those with
  // the same name will collide once they are used. An unused entry that repeats a used name is more
  // likely an old alias, and is not reported.
  const catalogues = new Set([...used].flatMap((origin) => catalogueOf(origin) ?? []));
  for (const [index, catalogue] of [...catalogues].entries()) {
    const entries = entriesOf(catalogue);
    const unused = entries.filter((entry) => !used.has(entry));
    // If under a third of the entries are used as event names, the object is something else, such
    // as settings.
    if (entries.length - unused.length < entries.length / 3) continue;
    for (const entry of unused) add(index, entry.text, entry);
  }
  return [...groups.values()].flatMap(({ text, constants }) => {
    const [first, ...rest] = [...constants.keys()].sort((a, b) =>
      compareLocations(locationOf(a), locationOf(b)),
    );
    const labelOf = (node: TS.Node): string => constants.get(node)!.label;
    return rest.map((node) => ({
      node,
      message:
        `${labelOf(node)} and ${labelOf(first!)} (${displayLocation(first!)}) are both ${quote(text)}, so ` +
        'a handler of either gets the events of both. Give one another name, or use one constant.',
    }));
  });
}

function isLocal(declaration: TS.Node): boolean {
  return ts.findAncestor(declaration.parent, ts.isFunctionLike) !== undefined;
}

function payloadMismatches(app: AppModel): SourceNote[] {
  const payloads = new PayloadChecker(app);
  const remarks: SourceNote[] = [];
  const possible = new Set(app.events.flatMap(({ possibleEmitters }) => possibleEmitters));
  const failing = new Set([...possible].filter((emit) => failsUnderEveryName(app, payloads, emit)));
  for (const event of withProgress('Comparing payloads', app.events)) {
    const { name, handlers } = event;
    const emitters = [
      ...new Set([
        ...event.emitters,
        ...event.possibleEmitters.filter((emit) => failing.has(emit)),
      ]),
    ];
    for (const handler of handlers) {
      // Emits in tests are skipped, because a test may pass an incomplete payload on purpose.
      const emits = emitters.filter(({ bus, at }) => bus === handler.bus && !app.isInTest(at));
      const faults = emits.flatMap((emit) => {
        const fault = payloads.mismatch(emit, handler, name);
        return fault ? `at ${displayLocation(emit.at)}, ${fault}` : [];
      });
      if (faults.length === 0) continue;
      const message =
        `${ownerOf(handler.at)} needs what an emit of ${quote(name)} does not give: ` +
        `${faults.join('; ')}. Change the emit or the handler.`;
      remarks.push({ node: handler.at, message });
    }
  }
  return remarks;
}

/** Whether an emit whose name has a union type fails some handler, whichever member is sent. */
function failsUnderEveryName(app: AppModel, payloads: PayloadChecker, emit: EventSite): boolean {
  const handlers = app.sites.filter(({ role, bus }) => role !== 'emit' && bus === emit.bus);
  const fails = (name: string): boolean =>
    handlers.some(
      (handler) =>
        handler.names.some((selector) => app.selects(handler, textOf(selector)!, name)) &&
        payloads.mismatch(emit, handler, name),
    );
  return emit.unresolvedNames.map(textOf).every((name) => name !== undefined && fails(name));
}

function uncheckedNames({ sites, checker }: AppModel): SourceNote[] {
  const names = new Set(sites.filter(({ library }) => library === 'new').map(({ name }) => name));
  const isString = (node: TS.Node): boolean => {
    const type = checker.getTypeAtLocation(node);
    const members = [type].flatMap((each) =>
      checker.isArrayType(each) ? each.getNumberIndexType()! : each,
    );
    return members
      .flatMap((each) => (each.isUnion() ? each.types : each))
      .some(({ flags }) => flags & ts.TypeFlags.String);
  };
  return [...names].filter(isString).map((node) => ({
    node,
    message:
      `The name ${node.getText().replace(/\s+/g, ' ')} has the type string, so neither it nor the payload is checked. ` +
      'Add "as const" to its constant, or give a parameter the type EventName.',
  }));
}
