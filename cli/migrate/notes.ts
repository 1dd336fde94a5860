import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { PayloadChecker } from '../app/payload-checker.js';
import type { EventSite } from '../app/site-finder.js';
import { innerExpression } from '../app/syntax.js';
import type { SourceNote } from '../findings.js';
import { quote } from '../text.js';
import { differencesOf } from './differences.js';
import { indirectUseNotes } from './indirect-uses.js';
import type { MigrationPlan } from './migration-plan.js';
import type { Rewrite } from './rewrite.js';

/** The notes on manual follow-up work, grouped by the heading to print. */
export function notesOf(plan: MigrationPlan, rewrite: Rewrite): Record<string, SourceNote[]> {
  const { app, migratingSites: sites } = plan;
  return {
    'Behaves differently': differencesOf(plan),
    'Still on the old library': [
      ...plan.unmigrated.notes,
      ...leftoverNotes(plan, rewrite),
      ...indirectUseNotes(plan),
    ],
    'Not checked by the compiler': [
      ...looseEventNotes(plan),
      ...uncheckedNameNotes(plan),
      ...silencedErrorNotes(plan),
    ],
    'Casts that hide a mismatch': castNotes(app, sites),
  };
}

/** Notes on remaining imports of the old package that `UnmigratedCode` does not explain. */
function leftoverNotes({ unmigrated }: MigrationPlan, { remainingImports }: Rewrite): SourceNote[] {
  const isExplained = (node: TS.Node): boolean =>
    [
      ...unmigrated.notes.map((remark) => remark.node.getSourceFile()),
      ...unmigrated.emitterFiles,
      ...unmigrated.decoratorFiles,
    ].includes(node.getSourceFile());
  const joins = ({ name }: { name: string }): boolean =>
    unmigrated.needsOldModule && /^EventEmitter(2|Module)$/.test(name);
  return remainingImports
    .filter((old) => !isExplained(old.binding) && !joins(old))
    .map(({ binding, name }) => ({
      node: binding,
      message: /^EventEmitter(2|Module)$/.test(name)
        ? `No other code needs ${name} any more. Remove it, and the option "emitter" if it is there. See that the bus has "suppressErrors: true" and "aggregateErrors: false".`
        : `${name} has no counterpart in nestjs-typed-events. Replace it, or remove it.`,
    }));
}

function looseEventNotes({ entries }: MigrationPlan): SourceNote[] {
  return [...entries].flatMap(([name, entry]) =>
    'conflict' in entry
      ? {
          node: entry.conflict.node,
          message: `${quote(name)} is declared loosely, since ${entry.conflict.message.replace(/\.$/, '')}. Make its sides agree, and give it a type in AppEvents.`,
        }
      : [],
  );
}

function uncheckedNameNotes({ uncheckedSites, app }: MigrationPlan): SourceNote[] {
  const names = new Set(
    uncheckedSites.map(({ name }) => name).filter((name) => !app.isInTest(name)),
  );
  return [...names].map((node) => ({
    node,
    message:
      'The compiler cannot tell which event this is, so it checks nothing here, and AppEvents extends OpenEvents. Give the name a literal type, or a wrapper the types EventName and EventArgs. A name that is undefined now throws.',
  }));
}

function silencedErrorNotes({ silencedErrors }: MigrationPlan): SourceNote[] {
  return silencedErrors.map(({ node, message }) => ({
    node,
    message: `This line got a @ts-expect-error, for: ${message} Give the value a type, and remove the comment.`,
  }));
}

function castNotes(app: AppModel, sites: readonly EventSite[]): SourceNote[] {
  const payloads = new PayloadChecker(app);
  const casts = new Set(
    sites.flatMap(({ args = [], at }) =>
      app.isInTest(at) ? [] : args.filter((each) => innerExpression(each) !== each),
    ),
  );
  const hidden = (cast: TS.Expression): string | undefined =>
    payloads.mismatchHiddenBy(cast) ??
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
