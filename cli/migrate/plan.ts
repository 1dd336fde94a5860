import type TS from 'typescript';
import type { App, AppEvent } from '../app/app.js';
import type { Constant } from '../app/constants.js';
import { textOf } from '../app/names.js';
import type { Site } from '../app/sites.js';
import type { Remark } from '../findings.js';
import { withProgress } from '../progress.js';
import { Entries, type Entry } from './entries.js';
import { EventsFile } from './events-file.js';
import { Holdouts } from './holdouts.js';
import { oldRegistrations } from './modules.js';
import { isNarrow, wideConstants } from './narrowing.js';
import { type OldImport, oldImportsOf } from './old-imports.js';

/** What `migrate` has decided. It starts strict, and gives way where the compiler objects. */
export class Plan {
  readonly imports: readonly OldImport[];
  readonly holdouts: Holdouts;
  /** The values of constants that must not get `as const`. */
  readonly leftWide = new Set<TS.Node>();
  /** The names that have to be cast to `string`, since their call serves many events. */
  readonly casts = new Set<TS.Expression>();
  /** The errors in tests that a comment silences, since a test has to switch with the code that it tests. */
  readonly silenced: Remark[] = [];
  /** Missing if nothing of the app is on the old library. */
  readonly eventsFile: EventsFile | undefined;
  /** Whether the compiler has refused a name that `AppEvents` does not declare. */
  mustBeOpen = false;
  private readonly found = new Map<AppEvent, Entry>();

  constructor(readonly app: App) {
    this.imports = oldImportsOf(app);
    this.holdouts = new Holdouts(app, this.imports);
    const moving = this.movingSites;
    const nodes = [...oldRegistrations(app), ...moving].map(({ call }) => call);
    const host = nodes.find((node) => !app.isInTest(node))?.getSourceFile();
    this.eventsFile = host && new EventsFile(app, host);
    const entries = new Entries(app);
    for (const event of withProgress('Finding the types of events', app.events)) {
      if (this.declares(event)) this.found.set(event, entries.of(event));
    }
  }

  get movingSites(): Site[] {
    return this.app.sites.filter((site) => this.holdouts.moves(site));
  }

  /** The entries to write, by name. */
  get entries(): Map<string, Entry> {
    const entries = [...this.found].filter(([event]) => this.declares(event));
    return new Map(entries.map(([{ name }, entry]) => [name, entry]));
  }

  get constants(): Constant[] {
    const constants = this.movingSites.flatMap((site) => wideConstants(this.app, site));
    const byValue = new Map(constants.map((constant) => [constant.value, constant]));
    return [...byValue.values()].filter(({ value }) => !this.leftWide.has(value));
  }

  /** The sites whose names will not be checked, as far as that can be told without compiling. */
  get uncheckedSites(): Site[] {
    return this.movingSites.filter((site) => {
      if (this.casts.has(site.name) || site.names.some(({ isSymbol }) => isSymbol)) return true;
      const constants = wideConstants(this.app, site);
      if (constants.length > 0) return constants.some(({ value }) => this.leftWide.has(value));
      return !isNarrow(this.app, site.name) && !isList(site);
    });
  }

  /** Whether `AppEvents` has to let other names through: also those of code that is on the bus already. */
  get isOpen(): boolean {
    const hasUndeclared = this.app.events.some(
      (event) =>
        event.isPattern ||
        (!event.declared &&
          !this.declares(event) &&
          sitesOf(event).some((site) => site.library === 'new' || this.holdouts.moves(site))),
    );
    return this.mustBeOpen || hasUndeclared || this.uncheckedSites.length > 0;
  }

  /** Declares an event loosely. Returns whether that is a change. */
  loosen(name: string, conflict: Remark): boolean {
    const [event, entry] = [...this.found].find(([each]) => each.name === name) ?? [];
    if (!event || 'conflict' in entry!) return false;
    this.found.set(event, { conflict });
    return true;
  }

  /** A name that only tests use is not the app's, and a symbol has no name that could be written. */
  private declares(event: AppEvent): boolean {
    const { name, declared, isPattern } = event;
    const isSymbol = sitesOf(event).some(({ names }) =>
      names.some((each) => each.isSymbol && textOf(each) === name),
    );
    return (
      !declared &&
      !isPattern &&
      !isSymbol &&
      sitesOf(event).some((site) => this.holdouts.moves(site) && !this.app.isInTest(site.at))
    );
  }
}

function sitesOf({ emitters, handlers }: AppEvent): Site[] {
  return [...emitters, ...handlers];
}

function isList({ name }: Site): boolean {
  return 'elements' in name;
}
