import type TS from 'typescript';
import { coversAny, isPattern } from '../../lib/core/shared.js';
import { CannotRunError } from '../cannot-run-error.js';
import { withProgress } from '../progress.js';
import { compareText, escapeControlChars } from '../text.js';
import { CallParser } from './call-parser.js';
import { ts } from './compiler.js';
import { libraryNamed, libraryOf } from './libraries.js';
import { NameResolver, textOf } from './name-resolver.js';
import { Project } from './project.js';
import { ReferenceIndex } from './reference-index.js';
import { type Registration, registrationsOf } from './registrations.js';
import { type EventSite, SiteFinder } from './site-finder.js';
import { compareLocations, locationOf, displayLocation } from './syntax.js';
import { ValueResolver } from './value-resolver.js';

export interface AppEvent {
  readonly name: string;
  /** Whether it stands for a pattern that no known name matches. */
  readonly isPattern: boolean;
  readonly emitters: EventSite[];
  /** Handlers, listeners and waits, also those whose pattern matches it. */
  readonly handlers: EventSite[];
  /** Its entry in `AppEvents`. */
  readonly declared: TS.Symbol | undefined;
}

/** What the three commands know of an app. */
export class AppModel {
  readonly checker: TS.TypeChecker;
  readonly references: ReferenceIndex;
  readonly values: ValueResolver;
  readonly names: NameResolver;
  readonly calls: CallParser;
  readonly registrations: readonly Registration[];
  /** By file and line. */
  readonly sites: readonly EventSite[];
  /** By name. */
  readonly events: readonly AppEvent[];
  /** The old library's delimiter, or `undefined` if it takes no patterns. */
  readonly oldDelimiter: string | undefined;

  constructor(readonly project: Project) {
    this.checker = project.program.getTypeChecker();
    this.references = new ReferenceIndex(project.files, this.checker);
    this.assertPackagesInstalled();
    this.values = new ValueResolver(this.references);
    this.names = new NameResolver(this.values, this.checker);
    this.calls = new CallParser(this.references, this.values);
    this.registrations = registrationsOf(this.references, this.values);
    this.oldDelimiter = delimiterOf(this.registrations);
    const finder = new SiteFinder(this.references, this.values, this.names);
    const sites: EventSite[] = [];
    for (const node of withProgress('Looking at calls', this.references.calls)) {
      const call = this.calls.parse(node);
      if (call) sites.push(...finder.sitesOf(call));
    }
    this.sites = sites.sort((one, other) =>
      compareLocations(locationOf(one.at), locationOf(other.at)),
    );
    this.events = this.gatherEvents();
  }

  isInTest(node: TS.Node): boolean {
    return this.project.isTest(node.getSourceFile().fileName);
  }

  /** Whether a site's name is a pattern, to the library that it is given to. */
  isPatternAt(site: EventSite, selector: string): boolean {
    if (site.library === 'new') return site.role !== 'emit' && isPattern(selector);
    const takesPatterns = site.isStandalone || this.oldDelimiter !== undefined;
    return takesPatterns && isPattern(this.withDotDelimiter(site, selector));
  }

  /** Whether a name or pattern that a site has selects an event. */
  selects(site: EventSite, selector: string, name: string): boolean {
    if (!this.isPatternAt(site, selector)) return selector === name;
    return coversAny([this.withDotDelimiter(site, selector)], this.withDotDelimiter(site, name));
  }

  private withDotDelimiter({ library, isStandalone }: EventSite, text: string): string {
    const delimiter = library === 'old' && !isStandalone ? (this.oldDelimiter ?? '.') : '.';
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
    const selectors = this.sites.flatMap((site) =>
      site.names.map((name) => ({ site, selector: textOf(name)! })),
    );
    for (const name of declared.keys()) eventNamed(name);
    for (const { site, selector } of selectors)
      if (!this.isPatternAt(site, selector)) eventNamed(selector);
    const named = [...events.values()];
    for (const { site, selector } of selectors) {
      const matched = this.isPatternAt(site, selector)
        ? named.filter(({ name }) => this.selects(site, selector, name))
        : [eventNamed(selector)];
      for (const event of matched.length > 0 ? matched : [eventNamed(selector, true)]) {
        const sites = site.role === 'emit' ? event.emitters : event.handlers;
        if (!sites.includes(site)) sites.push(site);
      }
    }
    return [...events.values()].sort((one, other) => compareText(one.name, other.name));
  }

  private declaredEvents(): Map<string, TS.Symbol> {
    const map = this.references
      .identifiersNamed('AppEvents')
      .map((name) => this.references.symbolOf(name))
      .find((symbol) => symbol?.declarations?.some(libraryOf));
    const entries = map ? this.checker.getDeclaredTypeOfSymbol(map).getProperties() : [];
    // The compiler's own name for a symbol key starts like that.
    const named = entries.filter(({ escapedName }) => !String(escapedName).startsWith('__@'));
    return new Map(named.map((entry) => [entry.name, entry]));
  }

  /** Without the packages' types no call could be told, and the app would look free of faults. */
  private assertPackagesInstalled(): void {
    const missing = this.references.specifiers.find(
      (specifier) =>
        libraryNamed(specifier.text) &&
        !(ts.isImportDeclaration(specifier.parent) && !specifier.parent.importClause) &&
        !this.checker.getSymbolAtLocation(specifier),
    );
    if (missing === undefined) return;
    throw new CannotRunError(
      escapeControlChars(
        `${displayLocation(missing)} imports ${missing.text}, which the compiler cannot find. `,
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

export function readApp(tsconfig: string | undefined): AppModel {
  return new AppModel(new Project(tsconfig));
}
