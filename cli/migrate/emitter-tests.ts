// A test that mocks or fetches the emitter must use the same injection token as the code under test.
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { NEW_PACKAGE } from '../app/libraries.js';
import { isWithin, nameOf, outerExpression } from '../app/syntax.js';
import type { SourceNote } from '../findings.js';
import { calleeNameOf, callTaking } from './callers.js';
import type { FileImports } from './imports.js';
import { isInjectionToken } from './injections.js';
import { importerFinder } from './modules.js';
import type { OldImport } from './old-imports.js';
import type { TextEdits } from './text-edits.js';

/** Functions that look a provider up by its token. */
const LOOKUPS = ['get', 'resolve', 'Inject'];

/** Decides which tests keep `EventEmitter2`, and adapts the tests that serve both libraries. */
export class EmitterTests {
  /** The uses of `EventEmitter2` in tests, by file. */
  private readonly tests = new Map<TS.SourceFile, TS.Node[]>();
  /** The uses of `EventEmitter2` in the app's own code, by file. */
  private readonly consumers = new Map<TS.SourceFile, TS.Node[]>();
  private readonly filesByConsumer = new Map<TS.SourceFile, Set<TS.SourceFile>>();
  private readonly importersOf: (file: TS.SourceFile) => TS.SourceFile[];

  /**
   * @param keptFiles The files that keep `EventEmitter2`. The set grows as compile errors keep more
   * files on the old library.
   */
  constructor(
    private readonly app: AppModel,
    imports: readonly OldImport[],
    private readonly keptFiles: ReadonlySet<TS.SourceFile>,
  ) {
    this.importersOf = importerFinder(app);
    for (const use of imports.flatMap(({ name, uses }) => (name === 'EventEmitter2' ? uses : []))) {
      if (app.registrations.some(({ call }) => isWithin(use, call))) continue;
      const byFile = app.isInTest(use) ? this.tests : this.consumers;
      byFile.set(use.getSourceFile(), [...(byFile.get(use.getSourceFile()) ?? []), use]);
    }
  }

  /** The tests that must keep `EventEmitter2`, each paired with a kept file that the test may run. */
  testsOfKeptFiles(): { test: TS.SourceFile; subject: TS.SourceFile }[] {
    const kept = [...this.consumers.keys()].filter((file) => this.keptFiles.has(file));
    if (kept.length === 0) return [];
    const injecting = kept.filter((file) => this.consumers.get(file)!.some(isInjectionToken));
    return [...this.tests.keys()].flatMap((test) => {
      const known = this.subjectsOf(test).filter((file) => this.keptFiles.has(file));
      const subjects = this.hasUnknownSubjects(test) ? [...known, ...injecting] : known;
      return subjects.map((subject) => ({ test, subject }));
    });
  }

  /** A note for each kept test that may stop passing. */
  notes(): SourceNote[] {
    return [...this.tests].flatMap(([test, uses]) => {
      if (!this.keptFiles.has(test)) return [];
      const override = uses.find((use) => receivingFunctionOf(use) === 'overrideProvider');
      if (override) {
        const message =
          'This overrides EventEmitter2, to which the bus is joined. Give the mock all methods of an emitter, or spy on the real emitter. Run the test.';
        return { node: override, message };
      }
      if (!this.servesBus(test) && !uses.some(isBusAlias)) return [];
      const message =
        'This test keeps EventEmitter2, and may also run code that has switched. That code needs the same object as TypedEventBus. Run the test.';
      return { node: uses.find(isInjectionToken) ?? uses[0]!, message };
    });
  }

  /**
   * Lets a kept test give its emitter to code that has switched. Once the test switches too,
   * removes the alias that an earlier run added, which would then point to itself.
   */
  rewrite(edits: TextEdits, importsOf: (file: TS.SourceFile) => FileImports): void {
    for (const [test, uses] of this.tests) {
      if (!this.keptFiles.has(test)) {
        for (const use of uses.filter(isBusAlias)) edits.remove(use.parent.parent);
      } else if (this.servesBus(test)) {
        for (const file of this.importersOf(test)) this.castEmitterArguments(file, edits);
        for (const use of uses) {
          const provider = providerOf(use);
          if (!provider || /\bTypedEventBus\b/.test(provider.parent.getText())) continue;
          const bus = importsOf(test).ensureImport('TypedEventBus', NEW_PACKAGE);
          edits.insertAfter(provider, `, { provide: ${bus}, useExisting: ${use.getText()} }`);
        }
      }
    }
  }

  /**
   * Casts each old emitter that is passed to a parameter which switches. Otherwise the test would
   * not compile, and the code under test would have to stay on the old library for the test's sake.
   */
  private castEmitterArguments(node: TS.Node, edits: TextEdits): void {
    const { calls, checker } = this.app;
    const isOld = (each: TS.Node): boolean =>
      calls.emitterOf(each as TS.Expression)?.library === 'old';
    if (ts.isCallOrNewExpression(node)) {
      for (const [index, argument] of (node.arguments ?? []).entries()) {
        if (!isOld(argument)) continue;
        const parameter = checker.getResolvedSignature(node)?.declaration?.parameters[index];
        if (parameter && this.switches(parameter.getSourceFile()) && isOld(parameter))
          edits.insertAfter(argument, ' as never');
      }
    }
    ts.forEachChild(node, (child) => this.castEmitterArguments(child, edits));
  }

  private switches(file: TS.SourceFile): boolean {
    return this.consumers.has(file) && !this.keptFiles.has(file);
  }

  private servesBus(test: TS.SourceFile): boolean {
    return (
      this.subjectsOf(test).some((file) => this.switches(file)) ||
      (this.hasUnknownSubjects(test) &&
        [...this.consumers.keys()].some((file) => this.switches(file)))
    );
  }

  /** Whether a test provides the emitter, perhaps to code that the test's imports do not show. */
  private hasUnknownSubjects(test: TS.SourceFile): boolean {
    const providesToken = this.tests
      .get(test)!
      .some((use) => isInjectionToken(use) && !LOOKUPS.includes(receivingFunctionOf(use)));
    const loadsLazily = ({ text }: TS.SourceFile): boolean => /\b(import|require\w*)\(/.test(text);
    return (
      providesToken &&
      (this.importersOf(test).some(loadsLazily) || this.subjectsOf(test).length === 0)
    );
  }

  /** The consumers that a test may run. A shared mock serves all the tests that import the mock. */
  private subjectsOf(test: TS.SourceFile): TS.SourceFile[] {
    const specs = this.importersOf(test);
    return [...this.consumers.keys()].filter((consumer) =>
      specs.some((spec) => this.filesRunning(consumer).has(spec)),
    );
  }

  /** The files that may run a consumer: directly, or through modules, subclasses and helpers. */
  private filesRunning(consumer: TS.SourceFile): Set<TS.SourceFile> {
    let files = this.filesByConsumer.get(consumer);
    if (files) return files;
    const declarations = new Set(this.consumers.get(consumer)!.map(topLevelDeclarationOf));
    for (const declaration of declarations) {
      for (const use of this.app.references.usesOf(declaration).filter(mayRun))
        declarations.add(topLevelDeclarationOf(use));
    }
    files = new Set([...declarations].map((declaration) => declaration.getSourceFile()));
    this.filesByConsumer.set(consumer, files);
    return files;
  }
}

/** The top-level variable or statement that contains a node. */
function topLevelDeclarationOf(node: TS.Node): TS.Node {
  return ts.findAncestor(node, (each) =>
    ts.isSourceFile(ts.isVariableDeclaration(each) ? each.parent.parent.parent : each.parent),
  )!;
}

/** Whether a use of a class or function may run that code, unlike a use as a type or a token. */
function mayRun(use: TS.Node): boolean {
  const { parent } = use;
  const property = ts.isArrayLiteralExpression(parent) ? parent.parent : parent;
  return !(
    (ts.isTypeNode(parent) && !ts.isExpressionWithTypeArguments(parent)) ||
    ts.findAncestor(use, ts.isDecorator)?.parent.kind === ts.SyntaxKind.Parameter ||
    ['provide', 'inject', 'name'].includes(nameOf(property) ?? '') ||
    [...LOOKUPS, 'overrideProvider'].includes(receivingFunctionOf(use))
  );
}

/** The name of the function that gets `argument`, or `''` if the node is not an argument. */
function receivingFunctionOf(argument: TS.Node): string {
  const call = callTaking(argument);
  return call && ts.isCallExpression(call) ? calleeNameOf(call) : '';
}

/** The entry of a provider list that provides the token at `use`, if any. */
function providerOf(use: TS.Node): TS.Node | undefined {
  const isCustom = ts.isPropertyAssignment(use.parent) && nameOf(use.parent) === 'provide';
  const entry = outerExpression(isCustom ? use.parent.parent : use);
  return ts.isArrayLiteralExpression(entry.parent) &&
    (isCustom || nameOf(entry.parent.parent) === 'providers')
    ? entry
    : undefined;
}

/** Whether `use` is the target in `{ provide: TypedEventBus, useExisting: EventEmitter2 }`. */
function isBusAlias({ parent }: TS.Node): boolean {
  return (
    nameOf(parent) === 'useExisting' && /\bprovide: TypedEventBus\b/.test(parent.parent.getText())
  );
}
