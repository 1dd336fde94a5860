import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { isUnreadable, matchesPartialName, textOf } from '../app/name-resolver.js';
import type { EventSite } from '../app/site-finder.js';
import { decoratorsOf, displayLocation, isWithin, nameOf, ownerOf } from '../app/syntax.js';
import type { SourceNote } from '../findings.js';
import { quote } from '../text.js';
import { isAwaited } from './awaiting.js';
import { isSet, writtenOptionsOf } from './listener-options.js';
import { contextStrategies, isRegisteredTwice, oldRegistrations } from './modules.js';
import { accessesOf } from './obstacles.js';
import type { MigrationPlan } from './migration-plan.js';
import { usesResult } from './result-use.js';
import { startupOriginOf } from './startup.js';

/** Notes on the behaviour that migration changes and that no option can preserve. */
export function differencesOf(plan: MigrationPlan): SourceNote[] {
  const { app, migratingSites: sites } = plan;
  return [
    ...setupDifferences(app),
    ...overrideDifferences(app, sites),
    ...wrappedHandlerDifferences(app, sites),
    ...waitingDifferences(app, sites),
    ...startupDifferences(app, sites),
    ...listenerDifferences(app, sites),
    ...requestDifferences(app, sites),
    ...coexistenceDifferences(plan),
  ];
}

function setupDifferences(app: AppModel): SourceNote[] {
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
    ...(isRegisteredTwice(app) ? registrations.slice(1) : []).map(({ call }) => ({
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

/**
 * Reports overrides that become handlers. The old `@OnEvent` stored metadata on the function, so an
 * override lost the metadata. The new `@OnEvent` goes by method name, so an override is bound.
 */
function overrideDifferences({ references }: AppModel, sites: readonly EventSite[]): SourceNote[] {
  const selectorsOf = (method: TS.Node): string[] =>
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
        ? selectorsOf(method).filter((selector) => !selectorsOf(override).includes(selector))
        : [];
      if (gained.length === 0) return [];
      const message =
        `${ownerOf(override!)} overrides a handler of ${gained.map(quote).join(', ')}. The old library did not bind ` +
        'the override, and the bus does. If it should not run, rename it or leave its body empty.';
      return { node: override!.name!, message };
    });
  });
}

function hasOption(app: AppModel, site: EventSite, option: string): boolean {
  return isSet(writtenOptionsOf(app, site) ?? [], option);
}

/** An emit outside tests that reaches a handler. Without a `name`, the emit only may reach it. */
interface Delivery {
  readonly emit: EventSite;
  readonly name?: string;
}

/** The emits that certainly reach a handler, and then the emits with an unreadable name that may. */
function deliveriesTo(app: AppModel, handler: EventSite): Delivery[] {
  const known = app.events
    .filter(({ handlers }) => handlers.includes(handler))
    .flatMap(({ name, emitters, possibleEmitters }) =>
      [...emitters, ...possibleEmitters].map((emit) => ({ emit, name })),
    );
  const possible = app.sites
    .filter((emit) => emit.role === 'emit' && !known.some((each) => each.emit === emit))
    .filter((emit) => mayShareName(app, emit, handler) || mayShareName(app, handler, emit))
    .map((emit) => ({ emit }));
  return [...known, ...possible].filter(({ emit }) => !app.isInTest(emit.at));
}

/** Whether an unreadable name of `site` may be one of the names of `other`. */
function mayShareName(app: AppModel, site: EventSite, other: EventSite): boolean {
  return site.unresolvedNames.some(
    (partial) =>
      isUnreadable(partial) ||
      other.names.some((name) => {
        const selector = textOf(name)!;
        if (!app.isPatternAt(other, selector)) return matchesPartialName(partial, selector);
        const prefixes = [partial.pieces[0]!, selector.split('*')[0]!].sort();
        return prefixes[1]!.startsWith(prefixes[0]!);
      }),
  );
}

/** Reports deferred handlers, which the old `emitAsync()` did not wait for, if any code awaits the emit. */
function waitingDifferences(app: AppModel, moving: readonly EventSite[]): SourceNote[] {
  const deferred = moving.filter(
    (site) =>
      site.role === 'decorate' &&
      (hasOption(app, site, 'async') || hasOption(app, site, 'nextTick')) &&
      !hasOption(app, site, 'promisify'),
  );
  return deferred.flatMap((handler) => {
    const awaited = deliveriesTo(app, handler).filter(
      ({ emit }) => emit.method === 'emitAsync' && isAwaited(app, emit),
    );
    // One note for each event is enough.
    const firsts = awaited.filter(
      ({ name }, index) => awaited.findIndex((each) => each.name === name) === index,
    );
    return firsts.map(({ emit, name }) => {
      const place = displayLocation(emit.at);
      const subject =
        name === undefined
          ? `A name cannot be read, so the emitAsync() at ${place} may emit this event. If so, it`
          : `The emitAsync() of ${quote(name)} at ${place}`;
      return {
        node: handler.at,
        message: `${subject} did not wait for this handler, and now does. If nothing there needs to wait, use emit().`,
      };
    });
  });
}

/** Reports emits that ran before the old library had bound the `@OnEvent` handlers. */
function startupDifferences(app: AppModel, moving: readonly EventSite[]): SourceNote[] {
  const namesByEmit = new Map<EventSite, Set<string | undefined>>();
  for (const handler of moving.filter(({ role }) => role === 'decorate')) {
    for (const { emit, name } of deliveriesTo(app, handler))
      namesByEmit.set(emit, (namesByEmit.get(emit) ?? new Set()).add(name));
  }
  return [...namesByEmit].flatMap(([{ at }, names]) => {
    const origin = startupOriginOf(app, at);
    if (origin === undefined) return [];
    if (names.size > 1) names.delete(undefined);
    const loss = origin.isCertain ? 'lost it' : 'may have lost it';
    const isDirect = isWithin(at, origin.node);
    const path = isDirect ? '' : ` The calls start at ${displayLocation(origin.node)}.`;
    return [...names].map((name) => ({
      node: at,
      message: `${name === undefined ? 'This event' : quote(name)} is emitted during startup, where the old library ${loss}. Its handlers now get it.${path}`,
    }));
  });
}

/** Reports listeners whose order changes, or whose errors go to another place. */
function listenerDifferences(app: AppModel, moving: readonly EventSite[]): SourceNote[] {
  return app.events.flatMap(({ name, emitters, possibleEmitters, handlers: all }) => {
    const handlers = all.filter((site) => moving.includes(site));
    const plain = [...emitters, ...possibleEmitters].find(
      ({ at, method }) => method === 'emit' && !app.isInTest(at),
    );
    return [
      ...handlers
        .filter((site) => hasOption(app, site, 'prependListener'))
        .slice(1)
        .map(({ at }) => ({
          node: at,
          message: `Several handlers of ${quote(name)} were prepended, and ran last to first. They now run first to last. If that matters, give each its own "priority".`,
        })),
      ...(plain ? handlers.filter(throwsSynchronously) : []).map(({ at }) => ({
        node: at,
        message: `What this listener throws reached the emit() at ${displayLocation(plain!.at)}, and now goes to "onError". To catch it there, await emitAsync().`,
      })),
    ];
  });
}

function throwsSynchronously({ role, handler }: EventSite): boolean {
  const isAsync = handler && ts.getCombinedModifierFlags(handler) & ts.ModifierFlags.Async;
  return role === 'listen' && !!handler && !isAsync && /\bthrow\b/.test(handler.getText());
}

/**
 * Reports handlers that start to run. A decorator above the old `@OnEvent` that replaced the method
 * also dropped the handler metadata, unless the decorator copied the metadata.
 */
function wrappedHandlerDifferences(
  { references }: AppModel,
  sites: readonly EventSite[],
): SourceNote[] {
  return sites.flatMap(({ role, handler, at }) => {
    const above =
      role === 'decorate' && handler
        ? decoratorsOf(handler).filter(({ end }) => end <= at.pos)
        : [];
    return above
      .filter((decorator) =>
        /^(?!.*Metadata).*\.value\s*=[^=]/s.test(references.decoratorSource(decorator)),
      )
      .map((node) => ({
        node,
        message:
          'This decorator replaces the method, so under the old library the handler never ran. It runs now.',
      }));
  });
}

function requestDifferences({ events }: AppModel, moving: readonly EventSite[]): SourceNote[] {
  const takesRequest = (site: EventSite): boolean =>
    moving.includes(site) &&
    /Inject\((\w+\.)?(EVENT_PAYLOAD|REQUEST)\)/.test(site.handler?.parent.getText() ?? '');
  return events.flatMap(({ name, emitters, possibleEmitters, handlers }) => {
    const several = [...emitters, ...possibleEmitters].filter(({ args = [] }) => args.length > 1);
    const handler = several.length > 0 && handlers.find(takesRequest);
    if (!handler) return [];
    const message = `${ownerOf(handler.at)} got all the arguments of ${quote(name)} as its REQUEST, and now gets only the first. Emit them as one object.`;
    return several.map(({ at }) => ({ node: at, message }));
  });
}

/**
 * Reports listener queries and `emitAsync()` results that may be incomplete while both libraries
 * run, because each library sees only its own listeners.
 */
function coexistenceDifferences({ app, unmigrated, migratingSites }: MigrationPlan): SourceNote[] {
  if (!unmigrated.needsOldModule || migratingSites.length === 0) return [];
  const queries = ['listenerCount', 'listeners', 'eventNames', 'removeAllListeners'].flatMap(
    (name) => accessesOf(app, name),
  );
  const resultReaders = app.sites.filter(
    (site) =>
      site.library === 'old' &&
      site.unresolvedNames.length > 0 &&
      site.method === 'emitAsync' &&
      usesResult(site),
  );
  return [...queries, ...resultReaders.map(({ at }) => at)].map((node) => ({
    node,
    message:
      'While both libraries run, each has only its own listeners, and their results. Switch what is still on the old one.',
  }));
}
