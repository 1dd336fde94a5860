import type TS from 'typescript';
import type { App } from './app/app.js';
import { ts } from './app/compiler.js';
import { catalogueOf, type Constant, constantOf, entriesOf } from './app/constants.js';
import { type Name, resembles, textOf } from './app/names.js';
import { Payloads } from './app/payloads.js';
import { isProvided } from './app/providers.js';
import type { Site } from './app/sites.js';
import {
  accessOf,
  byPlace,
  callOf,
  hasModifier,
  nameOf,
  ownerOf,
  placeOf,
  shownPlace,
} from './app/syntax.js';
import { withProgress } from './progress.js';
import { counted, quote } from './text.js';

/** Something to tell about one place in the source. */
export interface Remark {
  readonly node: TS.Node;
  readonly message: string;
}

/** What an emitter sends by itself. */
const BUILT_IN_EVENTS = ['error', 'newListener', 'removeListener'];

export const RULES: Record<string, (app: App) => Remark[]> = {
  'unprovided-handler': unprovidedHandlers,
  'never-emitted': neverEmitted,
  'duplicate-name': duplicateNames,
  'payload-mismatch': payloadMismatches,
  'unchecked-name': uncheckedNames,
};

function unprovidedHandlers(app: App): Remark[] {
  const methods = new Set(
    app.sites.filter(({ role }) => role === 'decorate').map(({ handler }) => handler),
  );
  return app.references.classes.flatMap((type) => {
    const own = type.members.filter((member) => methods.has(member as TS.MethodDeclaration));
    const counts = (use: TS.Node): boolean => app.isInTest(type) || !app.isInTest(use);
    if (own.length === 0 || isProvided(type, app.references, counts)) return [];
    const what = hasModifier(type, 'Abstract') ? 'a subclass of it' : 'it';
    const message =
      `No module provides ${nameOf(type) ?? 'this class'}, so its ${counted(own.length, 'handler')} ` +
      `cannot run: ${own.map((member) => member.name!.getText()).join(', ')}. Add ${what} to a ` +
      'module\'s "providers", or delete it.';
    return { node: type.name ?? type, message };
  });
}

function neverEmitted(app: App): Remark[] {
  const emits = app.sites.filter(({ role }) => role === 'emit');
  const unread = emits.flatMap((site) => site.unread);
  const others = [...unread, ...namesEmittedElsewhere(app)];
  const blind = unread.filter(({ pieces }) => pieces.join('') === '').length;
  const doubt =
    blind > 0 ? ` The name of ${counted(blind, 'emit')} cannot be read: see "list".` : '';
  const emitted = app.events.filter(({ emitters }) => emitters.length > 0);
  const mayBeEmitted = (site: Site, part: string): boolean =>
    (BUILT_IN_EVENTS.includes(part) && site.role !== 'decorate') ||
    emitted.some(({ name }) => app.selects(site, part, name)) ||
    others.some(
      (name) => resembles(name, part) || app.selects(site, part, name.pieces.join('x')),
    ) ||
    (app.isPatternAt(site, part) &&
      unread.some(
        ({ pieces: [start] }) => part.startsWith(start!) || start!.startsWith(part.split('*')[0]!),
      ));
  return app.sites
    .filter((site) => site.role !== 'emit')
    .flatMap((site) =>
      [...new Set(site.names.map((name) => textOf(name)!))]
        .filter((part) => !mayBeEmitted(site, part))
        .map((part) => {
          const isPlainText = part.includes('*') && site.library === 'old' && !app.oldDelimiter;
          const fix = isPlainText
            ? 'Without the option "wildcard", the old library takes a "*" as plain text.'
            : `Correct the name, emit it, or delete the handler.${doubt}`;
          const verb = site.role === 'wait' ? 'waits for' : 'handles';
          const message = `${ownerOf(site.at)} ${verb} ${quote(part)}, which nothing in this project emits. ${fix}`;
          return { node: site.at, message };
        }),
    );
}

/** What is emitted on something that may be the bus: a joined emitter, an interface, or `any`. */
function namesEmittedElsewhere({ references, registrations, names, calls }: App): Name[] {
  const joinsEmitter = registrations.some(({ library, call, option }) => {
    const [first] = call.arguments;
    const isEmitter = first && references.checker.getTypeAtLocation(first).getProperty('emit');
    return (
      library === 'new' &&
      (isEmitter || option('emitter') !== undefined || /\bemitter\b/.test(call.getText()))
    );
  });
  return [...references.named('emit'), ...references.named('emitAsync')].flatMap((method) => {
    const call = callOf(accessOf(method));
    if (!call?.arguments[0] || calls.read(call)) return [];
    const declaration = references.declarationOf(method);
    const isForeign = declaration?.getSourceFile().isDeclarationFile;
    if (isForeign ? !joinsEmitter : declaration && 'body' in declaration && declaration.body)
      return [];
    return names.of({ node: call.arguments[0], scope: new Map() });
  });
}

function duplicateNames(app: App): Remark[] {
  const groups = new Map<string, { text: string; constants: Map<TS.Node, Constant> }>();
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
  // Two entries that nothing uses yet will collide. One beside a used name is rather an old alias.
  const catalogues = new Set([...used].flatMap((origin) => catalogueOf(origin) ?? []));
  for (const [index, catalogue] of [...catalogues].entries()) {
    const entries = entriesOf(catalogue);
    const unused = entries.filter((entry) => !used.has(entry));
    // An object that is mostly something else, such as settings, is no catalogue of events.
    if (entries.length - unused.length < entries.length / 3) continue;
    for (const entry of unused) add(index, entry.text, entry);
  }
  return [...groups.values()].flatMap(({ text, constants }) => {
    const [first, ...rest] = [...constants.keys()].sort((a, b) => byPlace(placeOf(a), placeOf(b)));
    const labelOf = (node: TS.Node): string => constants.get(node)!.label;
    return rest.map((node) => ({
      node,
      message:
        `${labelOf(node)} and ${labelOf(first!)} (${shownPlace(first!)}) are both ${quote(text)}, so ` +
        'a handler of either gets the events of both. Give one another name, or use one constant.',
    }));
  });
}

function isLocal(declaration: TS.Node): boolean {
  return ts.findAncestor(declaration.parent, ts.isFunctionLike) !== undefined;
}

function payloadMismatches(app: App): Remark[] {
  const payloads = new Payloads(app);
  const remarks: Remark[] = [];
  for (const { name, emitters, handlers } of withProgress('Comparing payloads', app.events)) {
    for (const handler of handlers) {
      // A test may give a handler less than it needs, on purpose.
      const emits = emitters.filter(({ bus, at }) => bus === handler.bus && !app.isInTest(at));
      const faults = emits.flatMap((emit) => {
        const fault = payloads.mismatch(emit, handler);
        return fault ? `at ${shownPlace(emit.at)}, ${fault}` : [];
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

function uncheckedNames({ sites, checker }: App): Remark[] {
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
