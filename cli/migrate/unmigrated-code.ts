import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { packageFolder, ts } from '../app/compiler.js';
import { NEW_PACKAGE, OLD_METADATA_KEY, OLD_PACKAGE } from '../app/libraries.js';
import { textOf } from '../app/name-resolver.js';
import { displayPath } from '../app/project.js';
import type { EventSite } from '../app/site-finder.js';
import { callOf, lastNameOf, innerExpression } from '../app/syntax.js';
import type { SourceNote } from '../findings.js';
import { quote } from '../text.js';
import { Blockers, type FilePart } from './blockers.js';
import { EmitterTests } from './emitter-tests.js';
import {
  isInjectionToken,
  obstacleInUse,
  receiversOf,
  removableWatcher,
  replacesEmitter,
} from './injections.js';
import { metadataKeyArguments } from './metadata-key.js';
import { obstacleAt, obstaclesInMembers } from './obstacles.js';
import type { OldImport } from './old-imports.js';
import { usesResult } from './result-use.js';

/**
 * Tracks the code that must stay on the old library, because the bus would behave differently. A
 * file keeps all its emitters or none, and likewise its `@OnEvent` decorators. The app then runs
 * both libraries, with the old emitter joined to the bus.
 */
export class UnmigratedCode {
  readonly emitterFiles = new Set<TS.SourceFile>();
  readonly decoratorFiles = new Set<TS.SourceFile>();
  readonly tests: EmitterTests;
  private readonly blockers = new Blockers();
  private readonly otherNotes: SourceNote[] = [];
  private isOldModuleRequired = false;

  constructor(
    private readonly app: AppModel,
    private readonly imports: readonly OldImport[],
  ) {
    this.tests = new EmitterTests(app, imports, this.emitterFiles);
    for (const site of app.sites) {
      const obstacle = site.library === 'old' && !site.subclass && obstacleAt(app, site);
      if (obstacle) this.keepSite(site, obstacle.reason, obstacle.node);
    }
    for (const { access, reason } of obstaclesInMembers(app)) {
      this.keepEmitter(callOf(access) ?? access, reason, this.declaringFileOf(access.expression));
    }
    for (const each of imports) for (const use of each.uses) this.checkUse(each.name, use);
    for (const { node } of metadataKeyArguments(app)) this.checkUse(OLD_METADATA_KEY, node);
    this.checkDependentPackages();
    this.keepSharedFiles();
    this.keepDependents();
  }

  get notes(): SourceNote[] {
    const sites = this.app.sites.filter(({ library, subclass }) => library === 'old' && !subclass);
    return [
      ...this.blockers.notes(sites.map((site) => this.partOf(site))),
      ...this.tests.notes(),
      ...this.otherNotes,
    ];
  }

  get count(): number {
    return this.emitterFiles.size + this.decoratorFiles.size;
  }

  /**
   * Whether `EventEmitterModule` must stay registered. An emitter that the app constructs itself
   * does not need the module.
   */
  get needsOldModule(): boolean {
    const isInjected = (use: TS.Node): boolean =>
      this.emitterFiles.has(use.getSourceFile()) &&
      !this.app.isInTest(use) &&
      isInjectionToken(use);
    return (
      this.isOldModuleRequired ||
      this.decoratorFiles.size > 0 ||
      this.imports.some(({ name, uses }) => name === 'EventEmitter2' && uses.some(isInjected)) ||
      [...this.emitterFiles].some(
        (file) => this.app.isInTest(file) && /\bcreateTestingModule\b/.test(file.text),
      )
    );
  }

  migrates(site: EventSite): boolean {
    if (site.library !== 'old' || site.subclass) return false;
    const { kind, file } = this.partOf(site);
    return !this.filesOf(kind).has(file);
  }

  /** @param node The line to fix, which all the sites of one wrapper may share. */
  keepSite(site: EventSite, reason: string, node: TS.Node = site.at): void {
    this.block(node, reason, this.partOf(site));
  }

  keepEmitter(node: TS.Node, reason: string, declaringFile = node.getSourceFile()): void {
    this.block(node, reason, emittersOf(declaringFile));
  }

  /**
   * Keeps the emitters of a file that shares an emitter with `keptFile`. The file has no line to
   * fix, so its sites count as waiting for the lines that keep `keptFile`.
   */
  keepEmitterWith(file: TS.SourceFile, keptFile: TS.SourceFile): void {
    this.keepWith(emittersOf(file), emittersOf(keptFile));
  }

  /** Keeps all the code that cannot switch without the code that is already kept. */
  keepDependents(): void {
    for (let before = 0; this.count > before;) {
      before = this.count;
      this.keepResultsTogether();
      this.keepTokensWithReceivers();
      for (const { test, subject } of this.tests.testsOfKeptFiles())
        this.keepEmitterWith(test, subject);
    }
  }

  /**
   * Keeps an `emitAsync()` whose results are read on the same library as the event's handlers,
   * because results do not cross between libraries. Wildcard handlers then stay too, because a
   * wildcard handler on the bus would shift the positions of the results.
   */
  private keepResultsTogether(): void {
    const { app } = this;
    const isOnModuleEmitter = (site: EventSite): boolean =>
      site.library === 'old' && !site.isStandalone && !app.isInTest(site.at);
    const patterns = app.sites.filter((site) =>
      site.names.some((name) => app.isPatternAt(site, textOf(name)!)),
    );
    for (const { name, emitters, possibleEmitters, handlers } of app.events) {
      const resultReaders = [...emitters, ...possibleEmitters]
        .filter((site) => site.method === 'emitAsync' && usesResult(site, app.references))
        .filter(isOnModuleEmitter);
      if (resultReaders.length === 0) continue;
      const sites = [...resultReaders, ...handlers.filter(isOnModuleEmitter)];
      const causes = sites.filter((site) => !this.migrates(site)).map((site) => this.partOf(site));
      for (const cause of causes) {
        const reader = resultReaders.find((site) => this.migrates(site));
        if (reader) {
          const file = this.blockers.nodeBlocking(cause)?.getSourceFile() ?? cause.file;
          const message = `The results of ${quote(name)} are read, and results do not cross between the libraries. This call needs no change, and switches together with ${displayPath(file.fileName)}.`;
          this.otherNotes.push({ node: reader.at, message });
        }
        for (const site of [...sites, ...patterns.filter(isOnModuleEmitter)])
          this.keepWith(this.partOf(site), cause);
      }
    }
  }

  /**
   * Keeps a token, as in `inject: [EventEmitter2]`, on the same library as the parameter that
   * receives the emitter. The compiler does not compare the two.
   */
  private keepTokensWithReceivers(): void {
    for (const { name, uses } of this.imports) {
      for (const use of name === 'EventEmitter2' ? uses : []) {
        if (this.app.isInTest(use)) continue;
        const files = [use, ...receiversOf(this.app, use)].map((node) => node.getSourceFile());
        const kept = files.find((file) => this.emitterFiles.has(file));
        if (kept) for (const file of files) this.keepEmitterWith(file, kept);
      }
    }
  }

  private block(node: TS.Node, reason: string, part: FilePart): void {
    this.filesOf(part.kind).add(part.file);
    this.blockers.add(node, reason, part);
  }

  private keepWith(part: FilePart, cause: FilePart): void {
    this.filesOf(part.kind).add(part.file);
    this.blockers.addDependent(part, cause);
  }

  private filesOf(kind: FilePart['kind']): Set<TS.SourceFile> {
    return kind === 'emitters' ? this.emitterFiles : this.decoratorFiles;
  }

  private partOf({ receiver, call }: EventSite): FilePart {
    return receiver
      ? emittersOf(this.declaringFileOf(receiver))
      : { kind: 'decorators', file: call.getSourceFile() };
  }

  /** The file that declares the emitter's variable, field or parameter, and so fixes its type. */
  private declaringFileOf(receiver: TS.Expression): TS.SourceFile {
    const declaringFile = this.app.references
      .declarationOf(lastNameOf(innerExpression(receiver)))
      ?.getSourceFile();
    return declaringFile && !declaringFile.isDeclarationFile
      ? declaringFile
      : receiver.getSourceFile();
  }

  private checkUse(name: string, use: TS.Node): void {
    const { app } = this;
    if (name === OLD_METADATA_KEY) {
      const fix = app.isInTest(use)
        ? 'For the handlers, ask HandlerDiscovery.list().'
        : 'Build this decorator on OnEvent.';
      this.requireOldModule(use, `The bus neither sets nor reads ${OLD_METADATA_KEY}. ${fix}`);
    } else if (name === 'EventEmitterReadinessWatcher' && !removableWatcher(app, use)) {
      this.requireOldModule(
        use,
        'The bus holds early events, so it has no EventEmitterReadinessWatcher. Remove it.',
      );
    } else if (name === 'EventEmitter2' && replacesEmitter(app, use)) {
      this.keepEmitter(
        use,
        'This replaces the emitter, so all who inject it keep it. Remove it, or provide a subclass of TypedEventBus.',
      );
      for (const { declaration } of this.imports)
        this.keepEmitterWith(declaration.getSourceFile(), use.getSourceFile());
    } else if (name === 'EventEmitter2') {
      const reason = obstacleInUse(app, use);
      if (reason) this.keepEmitter(use, reason);
    }
  }

  /**
   * Keeps the old module if an imported package depends on @nestjs/event-emitter, since the package
   * may inject the old emitter or use the old decorator.
   */
  private checkDependentPackages(): void {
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
        this.requireOldModule(specifier, `${name} depends on ${OLD_PACKAGE}.`);
    }
  }

  /** Keeps a workspace's shared files on the old library while another app has not migrated. */
  private keepSharedFiles(): void {
    const { project } = this.app;
    const otherApp = project.filesOutsideProgram.find((path) => {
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
      if (name === 'OnEvent') this.decoratorFiles.add(file);
      else this.emitterFiles.add(file);
      const message = `Another app may use this file: ${displayPath(otherApp)}. It stays on the old library until you run migrate for that app too.`;
      this.otherNotes.push({ node: declaration, message });
    }
  }

  private requireOldModule(node: TS.Node, reason: string): void {
    this.isOldModuleRequired ||= !this.app.isInTest(node);
    this.otherNotes.push({
      node,
      message: this.app.isInTest(node) ? reason : `${reason} The old module stays for it.`,
    });
  }
}

function emittersOf(file: TS.SourceFile): FilePart {
  return { kind: 'emitters', file };
}
