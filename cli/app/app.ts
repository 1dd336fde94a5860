import type TS from 'typescript';
import { coversAny, isPattern } from '../../lib/core/shared.js';
import { CannotRun } from '../cannot-run.js';
import { withProgress } from '../progress.js';
import { compareText, printable } from '../text.js';
import { Calls } from './calls.js';
import { ts } from './compiler.js';
import { libraryNamed, libraryOf } from './libraries.js';
import { Names, textOf } from './names.js';
import { Project } from './project.js';
import { References } from './references.js';
import { type Registration, registrationsOf } from './registrations.js';
import { type Site, Sites } from './sites.js';
import { byPlace, placeOf, shownPlace } from './syntax.js';
import { Values } from './values.js';

export interface AppEvent {
  readonly name: string;
  /** Whether it stands for a pattern that no known name matches. */
  readonly isPattern: boolean;
  readonly emitters: Site[];
  /** Handlers, listeners and waits, also those whose pattern matches it. */
  readonly handlers: Site[];
  /** Its entry in `AppEvents`. */
  readonly declared: TS.Symbol | undefined;
}

/** What the three commands know of an app. */
export class App {
  readonly checker: TS.TypeChecker;
  readonly references: References;
  readonly values: Values;
  readonly names: Names;
  readonly calls: Calls;
  readonly registrations: readonly Registration[];
  /** By file and line. */
  readonly sites: readonly Site[];
  /** By name. */
  readonly events: readonly AppEvent[];
  /** The old library's delimiter, or `undefined` if it takes no patterns. */
  readonly oldDelimiter: string | undefined;

  constructor(readonly project: Project) {
    this.checker = project.program.getTypeChecker();
    this.references = new References(project.files, this.checker);
    this.refuseMissingPackages();
    this.values = new Values(this.references);
    this.names = new Names(this.values, this.checker);
    this.calls = new Calls(this.references, this.values);
    this.registrations = registrationsOf(this.references, this.values);
    this.oldDelimiter = delimiterOf(this.registrations);
    const finder = new Sites(this.references, this.values, this.names);
    const sites: Site[] = [];
    for (const node of withProgress('Looking at calls', this.references.calls)) {
      const call = this.calls.read(node);
      if (call) sites.push(...finder.of(call));
    }
    this.sites = sites.sort((one, other) => byPlace(placeOf(one.at), placeOf(other.at)));
    this.events = this.gatherEvents();
  }

  isInTest(node: TS.Node): boolean {
    return this.project.isTest(node.getSourceFile().fileName);
  }

  /** Whether a site's name is a pattern, to the library that it is given to. */
  isPatternAt(site: Site, part: string): boolean {
    if (site.library === 'new') return site.role !== 'emit' && isPattern(part);
    const takesPatterns = site.isSeparate || this.oldDelimiter !== undefined;
    return takesPatterns && isPattern(this.dotted(site, part));
  }

  /** Whether a name or pattern that a site has selects an event. */
  selects(site: Site, part: string, name: string): boolean {
    if (!this.isPatternAt(site, part)) return part === name;
    return coversAny([this.dotted(site, part)], this.dotted(site, name));
  }

  private dotted({ library, isSeparate }: Site, text: string): string {
    const delimiter = library === 'old' && !isSeparate ? (this.oldDelimiter ?? '.') : '.';
    return delimiter === '.' ? text : text.replaceAll('.', '\0').replaceAll(delimiter, '.');
  }

  private gatherEvents(): AppEvent[] {
    const declared = this.declaredEvents();
    const events = new Map<string, AppEvent>();
    const eventNamed = (name: string, isPattern = false): AppEvent => {
      const event = events.get(name) ?? {
        name,
        isPattern,
        emitters: [],
        handlers: [],
        declared: declared.get(name),
      };
      events.set(name, event);
      return event;
    };
    const parts = this.sites.flatMap((site) =>
      site.names.map((name) => ({ site, part: textOf(name)! })),
    );
    for (const name of declared.keys()) eventNamed(name);
    for (const { site, part } of parts) if (!this.isPatternAt(site, part)) eventNamed(part);
    const named = [...events.values()];
    for (const { site, part } of parts) {
      const matched = this.isPatternAt(site, part)
        ? named.filter(({ name }) => this.selects(site, part, name))
        : [eventNamed(part)];
      for (const event of matched.length > 0 ? matched : [eventNamed(part, true)]) {
        const sites = site.role === 'emit' ? event.emitters : event.handlers;
        if (!sites.includes(site)) sites.push(site);
      }
    }
    return [...events.values()].sort((one, other) => compareText(one.name, other.name));
  }

  private declaredEvents(): Map<string, TS.Symbol> {
    const map = this.references
      .named('AppEvents')
      .map((name) => this.references.symbolOf(name))
      .find((symbol) => symbol?.declarations?.some(libraryOf));
    const entries = map ? this.checker.getDeclaredTypeOfSymbol(map).getProperties() : [];
    // The compiler's own name for a symbol key starts like that.
    const named = entries.filter(({ escapedName }) => !String(escapedName).startsWith('__@'));
    return new Map(named.map((entry) => [entry.name, entry]));
  }

  /** Without the packages' types no call could be told, and the app would look free of faults. */
  private refuseMissingPackages(): void {
    const missing = this.references.specifiers.find(
      (specifier) =>
        libraryNamed(specifier.text) &&
        !(ts.isImportDeclaration(specifier.parent) && !specifier.parent.importClause) &&
        !this.checker.getSymbolAtLocation(specifier),
    );
    if (missing === undefined) return;
    throw new CannotRun(
      printable(
        `${shownPlace(missing)} imports ${missing.text}, which the compiler cannot find. `,
      ) + "Install the app's packages, and run the command again.",
    );
  }
}

function delimiterOf(registrations: readonly Registration[]): string | undefined {
  const old = registrations.filter(({ library }) => library === 'old');
  // A project that registers nothing is a part of an app, which may well allow patterns.
  if (old.length === 0) return '.';
  const withPatterns = old.find(({ option }) => option('wildcard') || option('wildcard') === null);
  return withPatterns && String(withPatterns.option('delimiter') || '.');
}

export function readApp(tsconfig: string | undefined): App {
  return new App(new Project(tsconfig));
}
