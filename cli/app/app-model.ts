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
import { PropertyPaths } from './property-paths.js';
import { ReferenceIndex } from './reference-index.js';
import { type Registration, registrationsOf } from './registrations.js';
import { type EventSite, SiteFinder } from './site-finder.js';
import { compareLocations, locationOf, displayLocation } from './syntax.js';
import { ValueResolver } from './value-resolver.js';

export interface AppEvent {
  readonly name: string;
  /** Whether this entry is a wildcard pattern that matches no known event name. */
  readonly isPattern: boolean;
  readonly emitters: EventSite[];
  /** The unresolved emits whose name has a union or enum type that includes this event. */
  readonly possibleEmitters: EventSite[];
  /** The handlers, listeners and waits for this event, including matches by wildcard pattern. */
  readonly handlers: EventSite[];
  /** The event's property in the `AppEvents` interface, if the app declares the event. */
  readonly declared: TS.Symbol | undefined;
}

/** The result of analysing an app's source, which `list`, `check` and `migrate` all work on. */
export class AppModel {
  readonly checker: TS.TypeChecker;
  readonly references: ReferenceIndex;
  readonly values: ValueResolver;
  readonly names: NameResolver;
  readonly calls: CallParser;
  readonly registrations: readonly Registration[];
  /** Every place that emits or handles an event, sorted by file and line. */
  readonly sites: readonly EventSite[];
  /** Every known event, sorted by name. */
  readonly events: readonly AppEvent[];
  /** The `delimiter` option of @nestjs/event-emitter, or `undefined` if wildcards are off. */
  readonly oldDelimiter: string | undefined;

  constructor(readonly project: Project) {
    this.checker = project.program.getTypeChecker();
    this.references = new ReferenceIndex(project.files, this.checker);
    this.assertPackagesInstalled();
    this.values = new ValueResolver(this.references);
    const paths = new PropertyPaths(this.references);
    this.names = new NameResolver(this.values, paths, this.checker);
    this.calls = new CallParser(this.references, this.values);
    this.registrations = registrationsOf(this.references, this.values);
    this.oldDelimiter = delimiterOf(this.registrations);
    const finder = new SiteFinder(this.references, this.values, this.names, paths);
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

  /** Whether the library that the site calls treats `selector` as a wildcard pattern. */
  isPatternAt(site: EventSite, selector: string): boolean {
    if (site.library === 'new') return site.role !== 'emit' && isPattern(selector);
    const takesPatterns = site.isStandalone || this.oldDelimiter !== undefined;
    return takesPatterns && isPattern(this.withDotDelimiter(site, selector));
  }

  /** Whether `selector`, a name or wildcard pattern used at the site, matches the event `name`. */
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
        possibleEmitters: [],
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
    for (const site of this.sites.filter(({ role }) => role === 'emit')) {
      const texts = site.unresolvedNames.flatMap((name) => textOf(name) ?? []);
      if (texts.length === 0) continue;
      for (const { name, isPattern, handlers, possibleEmitters } of events.values()) {
        const matches = (text: string): boolean =>
          isPattern ? handlers.some((each) => this.selects(each, name, text)) : text === name;
        if (texts.some(matches)) possibleEmitters.push(site);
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
    // Skip symbol keys, whose internal names in the compiler start with `__@`.
    const named = entries.filter(({ escapedName }) => !String(escapedName).startsWith('__@'));
    return new Map(named.map((entry) => [entry.name, entry]));
  }

  /**
   * Throws if an imported event library cannot be resolved. Without the library's types no call
   * would be recognised, and `check` would wrongly report no findings. An import in a test does not
   * stop the command, because `migrate` lists such tests.
   */
  private assertPackagesInstalled(): void {
    const missing = this.references.specifiers.find(
      (specifier) =>
        libraryNamed(specifier.text) &&
        !this.isInTest(specifier) &&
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
  // A project with no `forRoot()` call is part of a larger app, so assume that wildcards are on.
  if (old.length === 0) return '.';
  const withPatterns = old.find(({ option }) => option('wildcard') || option('wildcard') === null);
  return withPatterns && String(withPatterns.option('delimiter') || '.');
}

export function readApp(tsconfig: string | undefined): AppModel {
  return new AppModel(new Project(tsconfig));
}
