import type TS from 'typescript';
import type { AppModel, AppEvent } from '../app/app-model.js';
import type { NameConstant } from '../app/constants.js';
import { textOf } from '../app/name-resolver.js';
import type { EventSite } from '../app/site-finder.js';
import type { SourceNote } from '../findings.js';
import { withProgress } from '../progress.js';
import { EventTypeInferrer, type EventMapEntry } from './event-type-inferrer.js';
import { EventsFile } from './events-file.js';
import { UnmigratedCode } from './unmigrated-code.js';
import { oldRegistrations } from './modules.js';
import { hasLiteralType, constantsToNarrow } from './narrowing.js';
import { type OldImport, oldImportsOf } from './old-imports.js';

/** What `migrate` has decided. It starts strict, and gives way where the compiler objects. */
export class MigrationPlan {
  readonly imports: readonly OldImport[];
  readonly unmigrated: UnmigratedCode;
  /** The values of constants that must not get `as const`. */
  readonly constantsLeftWide = new Set<TS.Node>();
  /** The names that have to be cast to `string`, since their call serves many events. */
  readonly namesToCast = new Set<TS.Expression>();
  /** The errors in tests that a comment silences, since a test has to switch with the code that it tests. */
  readonly silencedErrors: SourceNote[] = [];
  /** Missing if nothing of the app is on the old library. */
  readonly eventsFile: EventsFile | undefined;
  /** Whether the compiler has refused a name that `AppEvents` does not declare. */
  mustBeOpen = false;
  private readonly entriesByEvent = new Map<AppEvent, EventMapEntry>();

  constructor(readonly app: AppModel) {
    this.imports = oldImportsOf(app);
    this.unmigrated = new UnmigratedCode(app, this.imports);
    const moving = this.migratingSites;
    const nodes = [...oldRegistrations(app), ...moving].map(({ call }) => call);
    const host = nodes.find((node) => !app.isInTest(node))?.getSourceFile();
    this.eventsFile = host && new EventsFile(app, host);
    const entries = new EventTypeInferrer(app);
    for (const event of withProgress('Finding the types of events', app.events)) {
      if (this.shouldDeclare(event)) this.entriesByEvent.set(event, entries.infer(event));
    }
  }

  get migratingSites(): EventSite[] {
    return this.app.sites.filter((site) => this.unmigrated.migrates(site));
  }

  /** The entries to write, by name. */
  get entries(): Map<string, EventMapEntry> {
    const entries = [...this.entriesByEvent].filter(([event]) => this.shouldDeclare(event));
    return new Map(entries.map(([{ name }, entry]) => [name, entry]));
  }

  get constants(): NameConstant[] {
    const constants = this.migratingSites.flatMap((site) => constantsToNarrow(this.app, site));
    const byValue = new Map(constants.map((constant) => [constant.value, constant]));
    return [...byValue.values()].filter(({ value }) => !this.constantsLeftWide.has(value));
  }

  /** The sites whose names will not be checked, as far as that can be told without compiling. */
  get uncheckedSites(): EventSite[] {
    return this.migratingSites.filter((site) => {
      if (this.namesToCast.has(site.name) || site.names.some(({ isSymbol }) => isSymbol))
        return true;
      const constants = constantsToNarrow(this.app, site);
      if (constants.length > 0)
        return constants.some(({ value }) => this.constantsLeftWide.has(value));
      return !hasLiteralType(this.app, site.name) && !isList(site);
    });
  }

  /** Whether `AppEvents` has to let other names through: also those of code that is on the bus already. */
  get isOpen(): boolean {
    const hasUndeclared = this.app.events.some(
      (event) =>
        event.isPattern ||
        (!event.declared &&
          !this.shouldDeclare(event) &&
          sitesOf(event).some((site) => site.library === 'new' || this.unmigrated.migrates(site))),
    );
    return this.mustBeOpen || hasUndeclared || this.uncheckedSites.length > 0;
  }

  /** Declares an event loosely. Returns whether that is a change. */
  loosen(name: string, conflict: SourceNote): boolean {
    const [event, entry] = [...this.entriesByEvent].find(([each]) => each.name === name) ?? [];
    if (!event || 'conflict' in entry!) return false;
    this.entriesByEvent.set(event, { conflict });
    return true;
  }

  /** A name that only tests use is not the app's, and a symbol has no name that could be written. */
  private shouldDeclare(event: AppEvent): boolean {
    const { name, declared, isPattern } = event;
    const isSymbol = sitesOf(event).some(({ names }) =>
      names.some((each) => each.isSymbol && textOf(each) === name),
    );
    return (
      !declared &&
      !isPattern &&
      !isSymbol &&
      sitesOf(event).some((site) => this.unmigrated.migrates(site) && !this.app.isInTest(site.at))
    );
  }
}

function sitesOf({ emitters, handlers }: AppEvent): EventSite[] {
  return [...emitters, ...handlers];
}

function isList({ name }: EventSite): boolean {
  return 'elements' in name;
}
