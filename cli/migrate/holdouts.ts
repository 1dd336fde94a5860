import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type TS from 'typescript';
import type { App } from '../app/app.js';
import { packageFolder, ts } from '../app/compiler.js';
import { NEW_PACKAGE, OLD_PACKAGE } from '../app/libraries.js';
import { textOf } from '../app/names.js';
import { shownPath } from '../app/project.js';
import type { Site } from '../app/sites.js';
import { callOf, lastNameOf, unwrapped } from '../app/syntax.js';
import type { Remark } from '../findings.js';
import { quote } from '../text.js';
import { isToken, obstacleInUse, removableWatcher, replacesEmitter } from './injections.js';
import { obstacleAt, obstaclesInMembers } from './obstacles.js';
import type { OldImport } from './old-imports.js';
import { usesResult } from './result-use.js';

const METADATA = 'EVENT_LISTENER_METADATA';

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
      const reason = site.library === 'old' && !site.subclass && obstacleAt(app, site);
      if (reason) this.keepSite(site, reason);
    }
    for (const { access, reason } of obstaclesInMembers(app)) {
      this.keepEmitter(callOf(access) ?? access, reason, this.homeOf(access.expression));
    }
    for (const each of imports) for (const use of each.uses) this.findUse(each.name, use);
    for (const call of app.references.calls) {
      const [key] = call.arguments;
      if (key && ts.isStringLiteralLike(key) && key.text === METADATA) this.findUse(METADATA, key);
    }
    this.findDependants();
    this.findShared();
    this.keepResultsTogether();
  }

  get count(): number {
    return this.emitters.size + this.decorators.size;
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
    const risk = this.app.isInTest(node)
      ? ' If this test provides it to code that has switched, it fails.'
      : '';
    this.remarks.push({
      node,
      message: `${reason} Until then, this code stays on EventEmitter2.${risk}`,
    });
  }

  /** The results of `emitAsync` do not cross between the two, and a pattern on the bus shifts them. */
  keepResultsTogether(): void {
    const { app } = this;
    const isOurs = (site: Site): boolean =>
      site.library === 'old' && !site.isSeparate && !app.isInTest(site.at);
    const patterns = app.sites.filter((site) =>
      site.names.some((name) => app.isPatternAt(site, textOf(name)!)),
    );
    for (let before = 0; this.count > before;) {
      before = this.count;
      for (const { name, emitters, handlers } of app.events) {
        const askers = emitters
          .filter((site) => site.method === 'emitAsync' && usesResult(site))
          .filter(isOurs);
        const sites = [...askers, ...handlers.filter(isOurs)];
        if (askers.length === 0 || sites.every((site) => this.moves(site))) continue;
        const reason = `The results of ${quote(name)} are read, and some of its code is still on the old library, so they would change. Switch that first.`;
        const moving = [...sites, ...patterns.filter(isOurs)].filter((site) => this.moves(site));
        for (const site of moving) this.keepSite(site, reason);
      }
    }
  }

  /** The file that says what type an emitter has. */
  private homeOf(receiver: TS.Expression): TS.SourceFile {
    const home = this.app.references
      .declarationOf(lastNameOf(unwrapped(receiver)))
      ?.getSourceFile();
    return home && !home.isDeclarationFile ? home : receiver.getSourceFile();
  }

  private findUse(name: string, use: TS.Node): void {
    const { app } = this;
    if (name === METADATA) {
      const fix = app.isInTest(use)
        ? 'For the handlers, ask HandlerDiscovery.list().'
        : 'Build this decorator on OnEvent.';
      this.need(use, `The bus neither sets nor reads ${METADATA}. ${fix}`);
    } else if (name === 'EventEmitterReadinessWatcher' && !removableWatcher(app, use)) {
      this.need(
        use,
        'The bus holds early events, so it has no EventEmitterReadinessWatcher. Remove it.',
      );
    } else if (name === 'EventEmitter2' && replacesEmitter(app, use)) {
      this.keepEmitter(
        use,
        'This replaces the emitter, so all who inject it keep it. Remove it, or provide a subclass of TypedEventBus.',
      );
      for (const { declaration } of this.imports) this.emitters.add(declaration.getSourceFile());
    } else if (name === 'EventEmitter2') {
      const reason = obstacleInUse(app, use);
      if (reason) this.keepEmitter(use, reason);
    }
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

  /** A workspace's shared library has to serve the apps that have not switched yet. */
  private findShared(): void {
    const { project } = this.app;
    const otherApp = project.strays.find((path) => {
      const text = ts.sys.readFile(path) ?? '';
      return (
        !project.isTest(path) &&
        /\.forRoot\(/.test(text) &&
        text.includes('EventEmitterModule') &&
        !text.includes(NEW_PACKAGE)
      );
    });
    if (otherApp === undefined) return;
    for (const { declaration, name } of this.imports) {
      const file = declaration.getSourceFile();
      if (!project.isOutside(file) || !['EventEmitter2', 'OnEvent'].includes(name)) continue;
      if (name === 'OnEvent') this.decorators.add(file);
      else this.emitters.add(file);
      const message = `Another app may use this file: ${shownPath(otherApp)}. It stays on the old library until you run migrate for that app too.`;
      this.remarks.push({ node: declaration, message });
    }
  }

  private need(node: TS.Node, reason: string): void {
    this.hasOtherNeed ||= !this.app.isInTest(node);
    this.remarks.push({
      node,
      message: this.app.isInTest(node) ? reason : `${reason} The old module stays for it.`,
    });
  }
}
