import type TS from 'typescript';
import type { App } from '../app/app.js';
import { ts } from '../app/compiler.js';
import { libraryNamed, OLD_PACKAGE } from '../app/libraries.js';
import { textOf } from '../app/names.js';
import { Payloads } from '../app/payloads.js';
import type { Site } from '../app/sites.js';
import { nameOf, ownerOf, shownPlace, unwrapped } from '../app/syntax.js';
import type { Remark } from '../findings.js';
import { quote } from '../text.js';
import { isSet, optionObjects } from './listener-options.js';
import { contextStrategies, oldRegistrations } from './modules.js';
import type { Plan } from './plan.js';
import type { Rewrite } from './rewrite.js';

/** What needs a person, under a heading for each kind. */
export function notesOf(plan: Plan, rewrite: Rewrite): Record<string, Remark[]> {
  const { app, movingSites: sites } = plan;
  return {
    'Behaves differently': [...ofSetup(app), ...ofOverrides(app, sites), ...ofTiming(app, sites)],
    'Still on the old library': [...plan.holdouts.remarks, ...ofLeftovers(plan, rewrite)],
    'Not checked by the compiler': [...ofLooseEvents(plan), ...ofWideNames(plan)],
    'Casts that hide a mismatch': ofCasts(app, sites),
  };
}

function ofSetup(app: App): Remark[] {
  const registrations = oldRegistrations(app).filter(({ call }) => !app.isInTest(call));
  if (registrations.length === 0) return [];
  const sentry = app.references.specifiers.find(({ text }) => text.startsWith('@sentry/nestjs'));
  const remarks = [
    ...contextStrategies(app).map((node) => ({
      node,
      message:
        'This ContextIdStrategy got { payload } for an event. The option "requestOf" now gives it a copy of the payload ' +
        'with that field. Scoped handlers get the copy as REQUEST, without its class. Check that each tenant keeps its own instances.',
    })),
    ...(sentry
      ? [
          {
            node: sentry,
            message:
              'Sentry instruments only the old library, so it no longer sees handlers or their errors. Add the options "around" and "onError" of the Sentry recipe.',
          },
        ]
      : []),
    ...registrations.slice(1).map(({ call }) => ({
      node: call,
      message:
        'The module was registered more than once, which could make separate emitters. In one app they are now one bus.',
    })),
  ];
  for (const { call: node, option } of registrations) {
    const delimiter = option('delimiter');
    if (delimiter !== undefined && delimiter !== '.') {
      remarks.push({
        node,
        message:
          'The option "delimiter" is gone: the bus splits names only at ".". Plain names work as before, but patterns need dots.',
      });
    }
    if (option('ignoreErrors')) {
      remarks.push({
        node,
        message:
          'The option "ignoreErrors" is gone: an "error" event that nobody hears now throws. Add a listener for it.',
      });
    }
    for (const name of ['wildcard', 'global', 'inheritRequestContextId'].filter(
      (each) => option(each) === null,
    )) {
      remarks.push({
        node,
        message: `The option "${name}" could not be read, and was left out. Compare it with the table of old options.`,
      });
    }
  }
  return remarks;
}

/** The old decorator marked a function, and so was lost with it. The new one marks a method's name. */
function ofOverrides({ references }: App, sites: readonly Site[]): Remark[] {
  const partsOf = (method: TS.Node): string[] =>
    sites
      .filter(({ handler }) => handler === method)
      .flatMap(({ names }) => names.map((name) => textOf(name)!));
  const handlers = new Set(
    sites.flatMap(({ role, handler }) => (role === 'decorate' && handler) || []),
  );
  return references.classes.flatMap((type) => {
    const inherited = references
      .basesOf(type)
      .flatMap(({ members }) =>
        members.filter((each) => handlers.has(each as TS.MethodDeclaration)),
      );
    return inherited.flatMap((method) => {
      const override = type.members.find((member) => nameOf(member) === nameOf(method));
      const gained = override
        ? partsOf(method).filter((part) => !partsOf(override).includes(part))
        : [];
      if (gained.length === 0) return [];
      const message =
        `${ownerOf(override!)} overrides a handler of ${gained.map(quote).join(', ')}. The old library did not bind ` +
        'the override, and the bus does. If it should not run, rename it or leave its body empty.';
      return { node: override!.name!, message };
    });
  });
}

function ofTiming(app: App, moving: readonly Site[]): Remark[] {
  const has = (site: Site, option: string): boolean =>
    isSet(optionObjects(app, site) ?? [], option);
  return app.events.flatMap(({ name, emitters, handlers: all }) => {
    const handlers = all.filter((site) => moving.includes(site));
    const emits = emitters.filter(({ at }) => !app.isInTest(at));
    const awaited = emits.find(({ method }) => method === 'emitAsync');
    const postponed = handlers.filter(
      (site) =>
        site.role === 'decorate' &&
        (has(site, 'async') || has(site, 'nextTick')) &&
        !has(site, 'promisify'),
    );
    const early = handlers.some(({ role }) => role === 'decorate')
      ? emits.filter(({ at }) => isAtStartup(at))
      : [];
    const plain = emits.find(({ method }) => method === 'emit');
    return [
      ...(awaited ? postponed : []).map(({ at }) => ({
        node: at,
        message: `The emitAsync() of ${quote(name)} at ${shownPlace(awaited!.at)} did not wait for this handler, and now does. If nothing there needs to wait, use emit().`,
      })),
      ...handlers
        .filter((site) => has(site, 'prependListener'))
        .slice(1)
        .map(({ at }) => ({
          node: at,
          message: `Several handlers of ${quote(name)} were prepended, and ran last to first. They now run first to last. If that matters, give each its own "priority".`,
        })),
      ...early.map(({ at }) => ({
        node: at,
        message: `${quote(name)} is emitted during startup, where the old library lost it. Its handlers now get it.`,
      })),
      ...(plain ? handlers.filter(throwsAtOnce) : []).map(({ at }) => ({
        node: at,
        message: `What this listener throws reached the emit() at ${shownPlace(plain!.at)}, and now goes to "onError". To catch it there, await emitAsync().`,
      })),
    ];
  });
}

function isAtStartup(node: TS.Node): boolean {
  const owner = ts.findAncestor(node, ts.isFunctionLike);
  return !!owner && (ts.isConstructorDeclaration(owner) || nameOf(owner) === 'onModuleInit');
}

function throwsAtOnce({ role, handler }: Site): boolean {
  const isAsync = handler && ts.getCombinedModifierFlags(handler) & ts.ModifierFlags.Async;
  return role === 'listen' && !!handler && !isAsync && /\bthrow\b/.test(handler.getText());
}

/** What still names the old package, where no holdout says why. */
function ofLeftovers({ app, holdouts }: Plan, { remaining }: Rewrite): Remark[] {
  const isExplained = (node: TS.Node): boolean =>
    [
      ...holdouts.remarks.map((remark) => remark.node.getSourceFile()),
      ...holdouts.emitters,
      ...holdouts.decorators,
    ].includes(node.getSourceFile());
  const joins = ({ name }: { name: string }): boolean =>
    holdouts.needsOldModule && /^EventEmitter(2|Module)$/.test(name);
  const imported = remaining
    .filter((old) => !isExplained(old.binding) && !joins(old))
    .map(({ binding, name }) => ({
      node: binding,
      message: /^EventEmitter(2|Module)$/.test(name)
        ? `No other code needs ${name} any more. Remove it, and the option "emitter" if it is there. See that the bus has "suppressErrors: true" and "aggregateErrors: false".`
        : `${name} has no counterpart in nestjs-typed-events. Replace it, or remove it.`,
    }));
  const exported = app.references.specifiers.filter(
    ({ text, parent }) => libraryNamed(text) === 'old' && ts.isExportDeclaration(parent),
  );
  const loaded = app.references.calls.filter(
    ({ arguments: [first] }) =>
      first && ts.isStringLiteralLike(first) && first.text === OLD_PACKAGE,
  );
  return [
    ...imported,
    ...exported.map((node) => ({
      node,
      message: 'This re-exports the old library. The files that were switched no longer use it.',
    })),
    ...loaded.map((node) => ({
      node,
      message: `This mocks or loads ${OLD_PACKAGE} by name. Switch it by hand.`,
    })),
  ];
}

function ofLooseEvents({ entries }: Plan): Remark[] {
  return [...entries].flatMap(([name, entry]) =>
    'conflict' in entry
      ? {
          node: entry.conflict.node,
          message: `${quote(name)} is declared loosely, since ${entry.conflict.message.replace(/\.$/, '')}. Make its sides agree, and give it a type in AppEvents.`,
        }
      : [],
  );
}

function ofWideNames({ uncheckedSites, app }: Plan): Remark[] {
  const names = new Set(
    uncheckedSites.map(({ name }) => name).filter((name) => !app.isInTest(name)),
  );
  return [...names].map((node) => ({
    node,
    message:
      'The compiler cannot tell which event this is, so it checks nothing here, and AppEvents extends OpenEvents. Give the name a literal type, or a wrapper the types EventName and EventArgs.',
  }));
}

function ofCasts(app: App, sites: readonly Site[]): Remark[] {
  const payloads = new Payloads(app);
  const casts = new Set(
    sites.flatMap(({ args = [], at }) =>
      app.isInTest(at) ? [] : args.filter((each) => unwrapped(each) !== each),
    ),
  );
  const hidden = (cast: TS.Expression): string | undefined =>
    payloads.hiddenBy(cast) ??
    app.events
      .flatMap(({ emitters, handlers }) =>
        emitters
          .filter(({ args }) => args?.includes(cast))
          .flatMap((emit) => handlers.map((handler) => payloads.mismatch(emit, handler))),
      )
      .find(Boolean);
  return [...casts].flatMap((node) => {
    const fault = hidden(node);
    return fault
      ? {
          node,
          message: `This cast hides that ${fault}. Delete it, and correct the payload or its type.`,
        }
      : [];
  });
}
