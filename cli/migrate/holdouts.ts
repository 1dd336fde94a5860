import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type TS from 'typescript';
import type { App } from '../app/app.js';
import { packageFolder, ts } from '../app/compiler.js';
import { OLD_PACKAGE } from '../app/libraries.js';
import { textOf } from '../app/names.js';
import type { Site } from '../app/sites.js';
import { accessOf, callOf, lastNameOf, nameOf, unwrapped, wrapped } from '../app/syntax.js';
import type { Remark } from '../findings.js';
import { quote } from '../text.js';
import { optionObjects } from './listener-options.js';
import type { OldImport } from './old-imports.js';

/** Members of EventEmitter2 that the bus lacks, and what takes their place. */
const OLD_MEMBERS = new Map([
  ['onAny', "on('**', listener, { envelope: true })"],
  ['prependAny', "on('**', listener, { envelope: true, priority: 1 })"],
  ['offAny', 'the function that on() returns'],
  ['listenersAny', "listeners('**')"],
  ['many', 'on(name, listener, { times })'],
  ['prependMany', 'on(name, listener, { times, priority: 1 })'],
  ['prependListener', 'on(name, listener, { priority: 1 })'],
  ['prependOnceListener', 'once(name, listener, { priority: 1 })'],
  ['hasListeners', 'listenerCount(name) > 0'],
  ['getMaxListeners', 'nothing, as there is no limit'],
  ['listenTo', 'the module option "emitter"'],
  ['stopListeningTo', 'the module option "emitter"'],
]);

/**
 * What has to stay on the old library, since the bus would not do the same. A file keeps all its
 * emitters, or all its decorators, and the app then runs both libraries, joined.
 */
export class Holdouts {
  readonly emitters = new Set<TS.SourceFile>();
  readonly decorators = new Set<TS.SourceFile>();
  readonly remarks: Remark[] = [];
  private hasOtherNeed = false;

  constructor(
    private readonly app: App,
    private readonly imports: readonly OldImport[],
  ) {
    for (const site of app.sites) {
      const reason = site.library === 'old' && !site.subclass && this.reasonAgainst(site);
      if (reason) this.keepSite(site, reason);
    }
    this.findMembers();
    for (const each of imports) for (const use of each.uses) this.findUse(each.name, use);
    this.findDependants();
  }

  /** Whether the old module has to stay. An emitter that is the app's own does not need it. */
  get needsOldModule(): boolean {
    const isInjected = (use: TS.Node): boolean =>
      this.emitters.has(use.getSourceFile()) && !this.app.isInTest(use) && isToken(use);
    return (
      this.hasOtherNeed ||
      this.decorators.size > 0 ||
      this.imports.some(({ name, uses }) => name === 'EventEmitter2' && uses.some(isInjected)) ||
      [...this.emitters].some(
        (file) => this.app.isInTest(file) && /\bcreateTestingModule\b/.test(file.text),
      )
    );
  }

  moves(site: Site): boolean {
    if (site.library !== 'old' || site.subclass) return false;
    return site.receiver
      ? !this.emitters.has(this.homeOf(site.receiver))
      : !this.decorators.has(site.call.getSourceFile());
  }

  keepSite(site: Site, reason: string): void {
    if (site.receiver) return this.keepEmitter(site.at, reason, this.homeOf(site.receiver));
    this.decorators.add(site.call.getSourceFile());
    this.remarks.push({
      node: site.at,
      message: `${reason} Until then, this file's handlers stay on the old library.`,
    });
  }

  keepEmitter(node: TS.Node, reason: string, home = node.getSourceFile()): void {
    this.emitters.add(home);
    if (this.remarks.some((remark) => remark.node === node)) return;
    this.remarks.push({ node, message: `${reason} Until then, this code stays on EventEmitter2.` });
  }

  /** The file that says what type an emitter has. */
  private homeOf(receiver: TS.Expression): TS.SourceFile {
    const home = this.app.references
      .declarationOf(lastNameOf(unwrapped(receiver)))
      ?.getSourceFile();
    return home && !home.isDeclarationFile ? home : receiver.getSourceFile();
  }

  private reasonAgainst(site: Site): string | undefined {
    const { app } = this;
    const { role, method, call } = site;
    if (OLD_MEMBERS.has(method)) return undefined;
    const name = app.values.follow({ node: site.name, scope: site.scope }).node;
    if (app.checker.isArrayLikeType(app.checker.getTypeAtLocation(name)) && !isAny(app, name)) {
      const isPlain =
        ts.isArrayLiteralExpression(site.name) && site.name.elements.every(ts.isStringLiteralLike);
      if (isPlain && app.oldDelimiter) return undefined;
      return 'The old library takes a list for the segments of one name, and the bus for several names. Write the name as a string.';
    }
    for (const part of site.names.map((each) => textOf(each)!)) {
      const [was, is] = [
        app.isPatternAt(site, part),
        app.isPatternAt({ ...site, library: 'new' }, part),
      ];
      if (was && role === 'emit')
        return `The bus emits ${quote(part)} as plain text, not to each name that it matches. Emit those names.`;
      if (was && app.oldDelimiter !== '.')
        return `The pattern ${quote(part)} needs the delimiter ${quote(app.oldDelimiter!)}, and the bus has only ".". Rename the events, or list their names.`;
      if (is && !was)
        return `${quote(part)} was plain text to the old library as it is set up, and is a pattern to the bus. See that this handler should run.`;
      if (part === 'newListener' || part === 'removeListener')
        return `The bus does not emit ${quote(part)}. Use its option "debug".`;
    }
    if (method === 'waitFor' && call.arguments[1] && !ts.isNumericLiteral(call.arguments[1])) {
      return 'The options of waitFor() differ. Use "multiArgs: true", with "timeout" and "match".';
    }
    if (role === 'listen' && usesResult(call)) {
      return `${method}() returns the function that unsubscribes, so calls do not chain, as in on().off(). Write one call for each statement.`;
    }
    if (
      site.handler &&
      /\bthis\.event\b/.test(site.handler.getText()) &&
      ts.isFunctionExpression(site.handler)
    ) {
      return 'A listener has no "this.event". Use the option "envelope: true".';
    }
    const isInPlace =
      role !== 'listen' || !site.options || ts.isObjectLiteralExpression(site.options);
    if (isInPlace && optionObjects(app, site)) return undefined;
    return 'These options cannot be translated with certainty. Write them out, each as true or false. With both "nextTick" and "promisify", the listener never ran.';
  }

  private findMembers(): void {
    const { references, calls } = this.app;
    for (const name of [...OLD_MEMBERS.keys(), 'off', 'setMaxListeners']) {
      for (const access of references
        .named(name)
        .map(accessOf)
        .filter(ts.isPropertyAccessExpression)) {
        const emitter = calls.emitterOf(access.expression);
        if (emitter?.library !== 'old' || emitter.subclass) continue;
        const call = callOf(access);
        if (!OLD_MEMBERS.has(name) && (!call || !usesResult(call))) continue;
        const reason = OLD_MEMBERS.has(name)
          ? `The bus has no ${name}(). Use ${OLD_MEMBERS.get(name)}.`
          : `${name}() does not return the bus, so calls do not chain. Write one call for each statement.`;
        this.keepEmitter(call ?? access, reason, this.homeOf(access.expression));
      }
    }
  }

  private findUse(name: string, use: TS.Node): void {
    const { parent } = use;
    if (name === 'EVENT_LISTENER_METADATA') {
      this.need(
        use,
        'The bus does not read EVENT_LISTENER_METADATA. Build this decorator on OnEvent.',
      );
    } else if (name === 'EventEmitterReadinessWatcher' && !removableWatcher(this.app, use)) {
      this.need(
        use,
        'The bus holds early events, so it has no EventEmitterReadinessWatcher. Remove it.',
      );
    }
    if (name !== 'EventEmitter2') return;
    if (ts.isExpressionWithTypeArguments(parent)) {
      this.keepEmitter(
        use,
        'A subclass of EventEmitter2 cannot be converted. Inject TypedEventBus in its place, or extend that.',
      );
    } else if (ts.isNewExpression(parent) && parent.expression === use && !this.app.isInTest(use)) {
      this.keepEmitter(
        use,
        'This makes an emitter of its own. For a typed one, use new TypedEventBus().',
      );
    } else if (
      ts.isPropertyAccessExpression(parent) &&
      !['name', 'prototype'].includes(parent.name.text)
    ) {
      this.keepEmitter(use, `TypedEventBus has no static ${parent.name.text}.`);
    } else if (this.standsForSubclass(use)) {
      this.keepEmitter(
        use,
        'Here the token EventEmitter2 stands for a subclass. Inject TypedEventBus in its place.',
      );
    }
  }

  /** In `@Inject(EventEmitter2) events: Subclass`, or in a provider that has both. */
  private standsForSubclass(use: TS.Node): boolean {
    const { checker, calls } = this.app;
    const member = ts.findAncestor(use, ts.isDecorator)?.parent;
    if (member && (ts.isParameter(member) || ts.isPropertyDeclaration(member))) {
      return !!calls.emitterOf(member.name as TS.Expression)?.subclass;
    }
    if (!ts.isPropertyAssignment(use.parent) || this.app.isInTest(use)) return false;
    const others = use.parent.parent.properties.filter(ts.isPropertyAssignment);
    const isOwnClass = ({ initializer }: TS.PropertyAssignment): boolean =>
      !!checker
        .getTypeAtLocation(initializer)
        .getSymbol()
        ?.declarations?.some(
          (each) =>
            ts.isClassLike(each) &&
            !each.getSourceFile().isDeclarationFile &&
            !!checker.getTypeAtLocation(each).getProperty('onAny'),
        );
    return nameOf(use.parent) !== 'inject' && others.some(isOwnClass);
  }

  /** Packages that the app imports, and that inject the old emitter or use its decorator. */
  private findDependants(): void {
    const { references, project } = this.app;
    const seen = new Set([OLD_PACKAGE]);
    for (const specifier of references.specifiers) {
      const name = /^(@[^/]+\/)?[^./][^/]*/.exec(specifier.text)?.[0];
      if (name === undefined || seen.has(name)) continue;
      seen.add(name);
      const folder = packageFolder(name, project.folder);
      if (folder === undefined || !folder.includes('node_modules')) continue;
      const { dependencies, peerDependencies, peerDependenciesMeta } = JSON.parse(
        readFileSync(join(folder, 'package.json'), 'utf8').replace(/^\uFEFF/, ''),
      ) as Record<string, Record<string, unknown> | undefined>;
      const depends = dependencies?.[OLD_PACKAGE] ?? peerDependencies?.[OLD_PACKAGE];
      if (depends && !peerDependenciesMeta?.[OLD_PACKAGE])
        this.need(specifier, `${name} depends on ${OLD_PACKAGE}.`);
    }
  }

  private need(node: TS.Node, reason: string): void {
    this.hasOtherNeed = true;
    this.remarks.push({ node, message: `${reason} The old module stays for it.` });
  }
}

function isAny({ checker }: App, node: TS.Node): boolean {
  return (checker.getTypeAtLocation(node).flags & ts.TypeFlags.Any) !== 0;
}

/** Whether Nest is asked for the emitter here: by a constructor's parameter, or by its class as a value. */
function isToken(use: TS.Node): boolean {
  const { parent } = use;
  if (ts.isTypeReferenceNode(parent)) return ts.isConstructorDeclaration(parent.parent.parent);
  return (
    !ts.isExpressionWithTypeArguments(parent) &&
    !ts.isNewExpression(parent) &&
    !ts.isPropertyAccessExpression(parent)
  );
}

/** A callback such as `(resolve) => emitter.once(name, resolve)` returns it only by the way. */
function usesResult(call: TS.CallExpression): boolean {
  const { parent } = wrapped(call);
  if (ts.isExpressionStatement(parent) || ts.isVoidExpression(parent)) return false;
  return !ts.isArrowFunction(parent);
}

/** If a use of the readiness watcher is a parameter that is only awaited: it, and those statements. */
export function removableWatcher({ references }: App, use: TS.Node): TS.Node[] | undefined {
  const parameter = ts.findAncestor(use, ts.isParameter);
  if (!parameter || !ts.isConstructorDeclaration(parameter.parent)) return undefined;
  const type = parameter.parent.parent;
  const isBuiltByHand = references
    .to(type)
    .some(({ parent }) => ts.isNewExpression(parent) || ts.isExpressionWithTypeArguments(parent));
  const statements = references.to(parameter).map((each) => ts.findAncestor(each, ts.isStatement)!);
  const onlyWaits = statements.every(
    (statement) =>
      ts.isBlock(statement.parent) &&
      /^await this\.\w+\.waitUntilReady\(\);?$/.test(statement.getText()),
  );
  return onlyWaits && !isBuiltByHand ? [parameter, ...statements] : undefined;
}
