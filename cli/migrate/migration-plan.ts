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
import { objectsToTranslate } from './listener-options.js';
import { oldRegistrations } from './modules.js';
import { hasLiteralType, constantsToNarrow } from './narrowing.js';
import { type OldImport, oldImportsOf } from './old-imports.js';

/**
 * The decisions of `migrate`. The plan starts with the strictest types, and is relaxed wherever the
 * rewritten app fails to compile.
 */
export class MigrationPlan {
  readonly imports: readonly OldImport[];
  readonly unmigrated: UnmigratedCode;
  /** The values of constants that must not get `as const`. */
  readonly constantsLeftWide = new Set<TS.Node>();
  /** Event name expressions to cast to `string`, such as in a call that serves many events. */
  readonly namesToCast = new Set<TS.Expression>();
  /** Calls to cast to their old result type, after a compile error. */
  readonly resultsToCast = new Set<TS.Expression>();
  /** Translated options to cast, because a wrapper's own type for them does not fit the bus. */
  readonly optionsToCast = new Set<TS.Expression>();
  /**
   * Errors in tests that get a `@ts-expect-error`, because a test must migrate together with the
   * code under test.
   */
  readonly silencedErrors: SourceNote[] = [];
  /** `undefined` if no registration or event site outside tests is being migrated. */
  readonly eventsFile: EventsFile | undefined;
  /** Whether the compiler has rejected a name that `AppEvents` does not declare. */
  mustBeOpen = false;
  private readonly entriesByEvent = new Map<AppEvent, EventMapEntry>();

  constructor(readonly app: AppModel) {
    this.imports = oldImportsOf(app);
    this.unmigrated = new UnmigratedCode(app, this.imports);
    this.keepDependents();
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

  /** The `AppEvents` entries to write, by event name. */
  get entries(): Map<string, EventMapEntry> {
    const entries = [...this.entriesByEvent].filter(([event]) => this.shouldDeclare(event));
    return new Map(entries.map(([{ name }, entry]) => [name, entry]));
  }

  get constants(): NameConstant[] {
    const constants = this.migratingSites.flatMap((site) => constantsToNarrow(this.app, site));
    const byValue = new Map(constants.map((constant) => [constant.value, constant]));
    return [...byValue.values()].filter(({ value }) => !this.constantsLeftWide.has(value));
  }

  /**
   * The sites whose event names the compiler will not check, as far as is known before compiling.
   */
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

  /**
   * Whether `AppEvents` must extend `OpenEvents` to allow undeclared names. Names in code that
   * already uses the bus count too.
   */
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

  /**
   * Keeps the code that cannot switch without the code that already stays, including a site that
   * shares an object of old options with such code.
   */
  keepDependents(): void {
    const { app, unmigrated } = this;
    for (let before = 0; unmigrated.count > before;) {
      before = unmigrated.count;
      const staying = app.sites
        .filter((site) => site.library === 'old' && !unmigrated.migrates(site))
        .flatMap((site) => objectsToTranslate(app, site));
      for (const site of this.migratingSites) {
        const shared = objectsToTranslate(app, site).find((object) => staying.includes(object));
        const reason = 'Code that stays on the old library uses these options too. Copy them.';
        if (shared) unmigrated.keepSite(site, reason, shared);
      }
      unmigrated.keepDependents();
    }
  }

  /** Declares an event with `any` arguments. Returns whether the plan changed. */
  loosen(name: string, conflict: SourceNote): boolean {
    const [event, entry] = [...this.entriesByEvent].find(([each]) => each.name === name) ?? [];
    if (!event || 'conflict' in entry!) return false;
    this.entriesByEvent.set(event, { conflict });
    return true;
  }

  /**
   * Whether to add an event to `AppEvents`. Skips declared events, patterns, names that only tests
   * use, and symbols, which cannot be written as string keys.
   */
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
