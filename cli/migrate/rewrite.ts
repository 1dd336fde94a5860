import type TS from 'typescript';
import { ts } from '../app/compiler.js';
import { NEW_PACKAGE } from '../app/libraries.js';
import { textOf } from '../app/name-resolver.js';
import type { Registration } from '../app/registrations.js';
import type { EventSite } from '../app/site-finder.js';
import { callOf, innerExpression, lastNameOf, nameOf } from '../app/syntax.js';
import { TextEdits, styleOf } from './text-edits.js';
import { FileImports, hasReplacement } from './imports.js';
import { removableWatcher } from './injections.js';
import { topPriority, translateOptions } from './listener-options.js';
import { isRegisteredTwice, indentationOf, newRegistration, oldRegistrations } from './modules.js';
import { narrow } from './narrowing.js';
import { accessesOf } from './obstacles.js';
import type { OldImport } from './old-imports.js';
import { hasLocalType, localTypeFor, translateOwnTypes } from './option-types.js';
import type { MigrationPlan } from './migration-plan.js';
import { givesArray, unsubscribeCalls, usesResult } from './result-use.js';
import { relativeSpecifier } from './type-printer.js';

const SHARED_MODULE = 'eventsModule';

/** Applies a migration plan to the text of the app's files, in memory. */
export class Rewrite {
  readonly edits = new TextEdits();
  /** The new text of each file that changes or is added, by path. */
  readonly texts = new Map<string, string>();
  /** The imports of the old library that have to stay. */
  readonly remainingImports: OldImport[] = [];
  private readonly importers = new Map<TS.SourceFile, FileImports>();
  /** Nodes that were replaced or removed whole. References inside them no longer need an import. */
  private readonly replaced: TS.Node[] = [];
  /** The files whose new registration needs their existing import of `EventEmitter2`. */
  private readonly joiningFiles = new Set<TS.SourceFile>();
  private readonly isJoined: boolean;

  constructor(private readonly plan: MigrationPlan) {
    const { edits } = this;
    this.isJoined = plan.unmigrated.needsOldModule;
    const priority = topPriority(plan.app);
    for (const site of plan.migratingSites) this.rewriteSite(site, priority);
    this.keepResultTypes();
    for (const constant of plan.constants) narrow(constant, edits);
    for (const { node } of plan.silencedErrors) {
      edits.insertLineBefore(
        node,
        `${indentationOf(node)}// @ts-expect-error The types of the bus are stricter here.`,
      );
    }
    this.removeListenerLimits();
    this.addEventsFile(this.rewriteModules());
    plan.unmigrated.tests.rewrite(edits, (file) => this.importsOf(file));
    for (const old of plan.imports) this.rewriteImport(old);
    for (const imports of this.importers.values()) imports.finish();
    for (const file of edits.files) this.texts.set(file.fileName, edits.textOf(file));
  }

  private importsOf(file: TS.SourceFile): FileImports {
    const { app, imports } = this.plan;
    if (!this.importers.has(file)) {
      const own = imports.filter(({ declaration }) => declaration.parent === file);
      this.importers.set(file, new FileImports(app, file, own, this.edits));
    }
    return this.importers.get(file)!;
  }

  private rewriteSite(site: EventSite, priority: number): void {
    const { edits, plan } = this;
    const { name, call, method } = site;
    if (ts.isArrayLiteralExpression(name)) {
      const segments = name.elements.map((each) => (each as TS.StringLiteral).text);
      edits.replace(
        name,
        styleOf(call.getSourceFile()).literal(segments.join(plan.app.oldDelimiter)),
      );
    } else if (plan.namesToCast.has(name)) {
      edits.cast(name, 'string');
    }
    translateOptions(plan.app, site, priority, edits);
    translateOwnTypes(plan.app, site, edits);
    if (site.options && plan.optionsToCast.has(site.options)) edits.cast(site.options, 'object');
    if (method === 'waitFor') {
      const [, timeout] = call.arguments;
      // In the old library, a timeout of 0 meant no timeout.
      const limit = Number(timeout?.getText()) ? `, timeout: ${timeout!.getText()}` : '';
      if (timeout) edits.replace(timeout, `{ multiArgs: true${limit} }`);
      else edits.insertAfter(name, ', { multiArgs: true }');
    }
    if (site.role !== 'listen') return;
    if (this.mayBeAwaited(site)) this.keepErrorsUnsuppressed(site);
    for (const off of unsubscribeCalls(site, plan.app.references) ?? []) {
      const { expression: handle } = off.expression as TS.PropertyAccessExpression;
      edits.replace(off, `${innerExpression(handle).getText()}()`);
    }
  }

  /**
   * Casts a call to its old result type where code relies on that type. For an unchecked
   * name the bus gives `unknown[]`, which a wrapper would pass on to files that are not compiled.
   */
  private keepResultTypes(): void {
    const { app, uncheckedSites, migratingSites, resultsToCast } = this.plan;
    for (const site of migratingSites.filter(givesArray)) {
      const isRead =
        uncheckedSites.includes(site) &&
        !app.isInTest(site.call) &&
        !ts.isAssertionExpression(site.call.parent) &&
        usesResult(site, app.references);
      if (isRead || resultsToCast.has(site.call)) this.edits.cast(site.call, 'Promise<any[]>');
    }
  }

  private mayBeAwaited(listener: EventSite): boolean {
    const { app } = this.plan;
    const listensTo = (name: string): boolean =>
      listener.names.some((part) => app.selects(listener, textOf(part)!, name));
    return app.sites.some(
      ({ method, names, unresolvedNames }) =>
        method === 'emitAsync' &&
        (unresolvedNames.length + listener.unresolvedNames.length > 0 ||
          names.some((name) => listensTo(textOf(name)!))),
    );
  }

  /**
   * Adds `suppressErrors: false` to a plain listener. The old library suppressed errors only for
   * `@OnEvent` handlers, and a plain listener's error made `emitAsync()` reject.
   */
  private keepErrorsUnsuppressed({ call, method, listener, options }: EventSite): void {
    const { edits } = this;
    if (method === 'addListener') edits.replace(lastNameOf(call.expression), 'on');
    const option = 'suppressErrors: false';
    const others = (options as TS.ObjectLiteralExpression | undefined)?.properties;
    if (options === undefined) edits.insertAfter(listener!, `, { ${option} }`);
    else if (others!.length === 0) edits.replace(options, `{ ${option} }`);
    else if (!others!.some((each) => nameOf(each) === 'suppressErrors'))
      edits.insertBefore(others![0]!, `${option}, `);
  }

  private removeListenerLimits(): void {
    const { app, unmigrated } = this.plan;
    for (const access of accessesOf(app, 'setMaxListeners')) {
      const statement = callOf(access)?.parent;
      if (unmigrated.emitterFiles.has(access.getSourceFile())) continue;
      if (statement && ts.isExpressionStatement(statement) && 'statements' in statement.parent)
        this.edits.remove(statement);
    }
  }

  /**
   * Replaces the old `forRoot()` calls. If one app has several, they share one registration, whose
   * imports and statements are returned for the events file.
   */
  private rewriteModules(): { imports: string[]; lines: string[] } {
    const { app, eventsFile } = this.plan;
    const registrations = oldRegistrations(app);
    const extra = { imports: [] as string[], lines: [] as string[] };
    if (!eventsFile || !isRegisteredTwice(app)) {
      for (const registration of registrations) this.replaceModule(registration);
      return extra;
    }
    const { literal, semicolon } = eventsFile.style;
    const ensureImport = (name: string, from: string): string => {
      extra.imports.push(`import { ${name} } from ${literal(from)}${semicolon}`);
      return name;
    };
    const own = registrations.filter(({ call }) => !app.isInTest(call));
    const model = own.find(({ option }) => option('wildcard')) ?? own[0]!;
    const [before, after] = newRegistration(app, model, ensureImport, this.isJoined, '');
    const oldOptions = app.oldDelimiter
      ? `{ wildcard: true, delimiter: ${literal(app.oldDelimiter)} }`
      : '';
    const old = this.isJoined
      ? `${ensureImport('EventEmitterModule', '@nestjs/event-emitter')}.forRoot(${oldOptions})`
      : '';
    extra.lines.push(
      '',
      '// One object for all who import it, since an app may register a bus only once.',
      `export const ${SHARED_MODULE} = ${before}${old}${after}${semicolon}`,
    );
    for (const { call } of registrations) {
      const file = call.getSourceFile();
      this.replace(
        call,
        this.importsOf(file).ensureImport(
          SHARED_MODULE,
          relativeSpecifier(app, file.fileName, eventsFile.path),
        ),
      );
    }
    return extra;
  }

  private replaceModule(registration: Registration): void {
    const { call } = registration;
    const imports = this.importsOf(call.getSourceFile());
    const ensureImport = (name: string, from: string): string => {
      const local = imports.ensureImport(name, from);
      if (local === 'EventEmitter2') this.joiningFiles.add(call.getSourceFile());
      return local;
    };
    const [before, after] = newRegistration(
      this.plan.app,
      registration,
      ensureImport,
      this.isJoined,
      indentationOf(call),
    );
    if (!this.isJoined) return this.replace(call, before);
    this.edits.insertBefore(call, before);
    this.edits.insertAfter(call, after);
  }

  private addEventsFile(extra: { imports: string[]; lines: string[] }): void {
    const { app, eventsFile, entries, isOpen } = this.plan;
    if (!eventsFile || (entries.size === 0 && extra.lines.length === 0)) return;
    const { path, importingFile, style } = eventsFile;
    this.texts.set(path, eventsFile.text(entries, isOpen, extra));
    if (extra.lines.length > 0) return;
    // Import the events file, so that the compiler finds it whatever the tsconfig includes.
    const specifier = style.literal(relativeSpecifier(app, importingFile.fileName, path));
    this.importsOf(importingFile).addLine(`import ${specifier}${style.semicolon}`);
  }

  private rewriteImport(old: OldImport): void {
    const file = old.declaration.getSourceFile();
    const imports = this.importsOf(file);
    if (old.name === 'EventEmitterReadinessWatcher') {
      for (const node of old.uses.flatMap((use) => removableWatcher(this.plan.app, use) ?? [])) {
        this.edits.remove(node);
        this.replaced.push(node);
      }
    }
    const uses = old.uses.filter(
      (use) => !ts.findAncestor(use, (node) => this.replaced.includes(node)),
    );
    if (this.keepsOldImport(old, uses)) {
      this.remainingImports.push(old);
    } else if (old.binding.name!.text === 'EventEmitter2' && this.joiningFiles.has(file)) {
      this.remainingImports.push(old);
      for (const use of uses) {
        this.edits.replace(use, imports.ensureImport('TypedEventBus', NEW_PACKAGE));
        this.rewriteConstruction(use);
      }
    } else if (uses.length === 0) {
      imports.drop(old);
    } else if (hasLocalType(old.name)) {
      const type = localTypeFor(this.plan.app, old, this.plan.migratingSites, this.edits);
      imports.drop(old);
      imports.addLine('');
      imports.addLine(`type ${old.binding.name!.text} = ${type}${styleOf(file).semicolon}`);
    } else {
      imports.move(old, uses);
      for (const use of old.name === 'EventEmitter2' ? uses : []) this.rewriteConstruction(use);
    }
  }

  private keepsOldImport(
    { name, declaration, binding }: OldImport,
    uses: readonly TS.Node[],
  ): boolean {
    const { app, unmigrated } = this.plan;
    const file = declaration.getSourceFile();
    const registers = app.registrations.filter(({ call }) => call.getSourceFile() === file);
    // A file that joins the two libraries imports both on purpose.
    const joins = registers.some(({ library }) => library === 'new' || this.isJoined);
    if (name === 'EventEmitter2')
      return (
        unmigrated.emitterFiles.has(file) ||
        (joins && (uses.length === 0 || uses.some((use) => isInJoin(use, registers))))
      );
    if (uses.length === 0) return false;
    if (name === 'EventEmitterModule')
      return joins && uses.some(({ parent }) => nameOf(parent) === 'forRoot');
    if (name === 'OnEvent') return unmigrated.decoratorFiles.has(file);
    if (hasLocalType(name))
      return ts.isNamespaceImport(binding) || unmigrated.decoratorFiles.has(file);
    return !hasReplacement(name);
  }

  /**
   * Rewrites the arguments of `new EventEmitter2(options)` in a test, for `new TypedEventBus()`.
   */
  private rewriteConstruction(use: TS.Node): void {
    const { parent } = use;
    if (!ts.isNewExpression(parent) || parent.expression !== use) return;
    this.edits.splice(parent, use.end, parent.end, '({ aggregateErrors: false })');
  }

  private replace(node: TS.Node, text: string): void {
    this.edits.replace(node, text);
    this.replaced.push(node);
  }
}

/**
 * Whether a use of `EventEmitter2` is inside the registration that joins the two libraries, or in a
 * provider that aliases the old token to the bus.
 */
function isInJoin(use: TS.Node, registrations: readonly Registration[]): boolean {
  return (
    registrations.some(({ call }) => use.pos >= call.pos && use.end <= call.end) ||
    (ts.isPropertyAssignment(use.parent) && /\bTypedEventBus\b/.test(use.parent.parent.getText()))
  );
}
