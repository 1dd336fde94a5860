import type TS from 'typescript';
import type { App } from '../app/app.js';
import { ts } from '../app/compiler.js';
import { libraryNamed, OLD_PACKAGE } from '../app/libraries.js';
import { Payloads } from '../app/payloads.js';
import type { Site } from '../app/sites.js';
import { unwrapped } from '../app/syntax.js';
import type { Remark } from '../findings.js';
import { quote } from '../text.js';
import { differencesOf } from './differences.js';
import type { Plan } from './plan.js';
import type { Rewrite } from './rewrite.js';

/** What needs a person, under a heading for each kind. */
export function notesOf(plan: Plan, rewrite: Rewrite): Record<string, Remark[]> {
  const { app, movingSites: sites } = plan;
  return {
    'Behaves differently': differencesOf(plan),
    'Still on the old library': [...plan.holdouts.remarks, ...ofLeftovers(plan, rewrite)],
    'Not checked by the compiler': [
      ...ofLooseEvents(plan),
      ...ofWideNames(plan),
      ...ofSilencedErrors(plan),
    ],
    'Casts that hide a mismatch': ofCasts(app, sites),
  };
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
      'The compiler cannot tell which event this is, so it checks nothing here, and AppEvents extends OpenEvents. Give the name a literal type, or a wrapper the types EventName and EventArgs. A name that is undefined now throws.',
  }));
}

function ofSilencedErrors({ silenced }: Plan): Remark[] {
  return silenced.map(({ node, message }) => ({
    node,
    message: `This line got a @ts-expect-error, for: ${message} Give the value a type, and remove the comment.`,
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
