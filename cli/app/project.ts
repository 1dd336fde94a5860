import { existsSync, realpathSync, statSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import type TS from 'typescript';
import { CannotRunError } from '../cannot-run-error.js';
import { showProgress } from '../progress.js';
import { compareText, escapeControlChars } from '../text.js';
import { loadCompiler, packageFolder, ts } from './compiler.js';
import { FolderScan } from './folder-scan.js';
import { LIBRARY_IMPORT, libraryNamed, NEW_PACKAGE, OLD_PACKAGE } from './libraries.js';

/** Diagnostic codes for "no inputs", which is normal in a tsconfig that only has references. */
const NO_INPUTS = [18002, 18003];
/** Diagnostic codes for an unknown option or value, which may only need a newer compiler. */
const UNKNOWN_OPTIONS = [5023, 5025, 6046];

/** A tsconfig and all its project references, loaded as one TypeScript program. */
export class Project {
  readonly configPath: string;
  readonly folder: string;
  readonly program: TS.Program;
  /** The app's own source files, in a fixed order. */
  readonly files: TS.SourceFile[];
  private readonly parsed = new Map<string, TS.SourceFile | undefined>();
  private readonly settings: TS.CreateProgramOptions;
  private readonly configs: readonly TS.ParsedCommandLine[];
  private readonly scan: FolderScan;
  private cachedFilesOutsideProgram: string[] | undefined;

  constructor(given: string | undefined) {
    const path = findConfig(given);
    this.configPath = path;
    this.folder = dirname(path);
    showProgress('Reading the project');
    loadCompiler(this.folder);
    const configs = readConfigs(path);
    this.configs = configs;
    const names = new Set(configs.flatMap(({ fileNames }) => fileNames));
    if (names.size === 0) {
      throw new CannotRunError(
        `${displayPath(path)} has no source files. Give the app's own tsconfig with --project.`,
      );
    }
    this.scan = this.scanOf(this.folder);
    // A tsconfig often excludes tests. Add them, because tests provide and mock the emitter too.
    const tests = this.usersOfOldLibrary(this.scan).filter(
      (name) => !names.has(name) && isTypeScript(name) && this.isOwnTest(name, [...names]),
    );
    this.settings = {
      rootNames: [...names, ...tests],
      options: optionsOf(configs),
      projectReferences: configs[0]!.projectReferences,
    };
    this.program = ts.createProgram({ ...this.settings, host: this.host(new Map()) });
    this.files = this.program
      .getSourceFiles()
      .filter(({ fileName, isDeclarationFile }) =>
        isDeclarationFile ? names.has(fileName) : !/\/node_modules\/|\.json$/.test(fileName),
      )
      .sort((one, other) => compareText(one.fileName, other.fileName));
    const [syntaxError] = this.files.flatMap((file) => this.program.getSyntacticDiagnostics(file));
    if (syntaxError) throw parseError(syntaxError);
    this.assertConfigFindsLibraries();
  }

  /** One line for each option in the tsconfigs that the compiler does not know, and so ignores. */
  get ignoredOptions(): string[] {
    const lines = this.configs.flatMap(({ errors, options }) =>
      errors
        .filter(({ code }) => UNKNOWN_OPTIONS.includes(code))
        .map((error) =>
          describe(error, 'has an option that was ignored', options.configFilePath as string),
        ),
    );
    return [...new Set(lines)];
  }

  /**
   * Paths of files that use the old library but are not in the program. If the app imports such
   * code from outside its folder, the search covers the enclosing workspace.
   */
  get filesOutsideProgram(): string[] {
    if (this.cachedFilesOutsideProgram) return this.cachedFilesOutsideProgram;
    let root = this.folder;
    const users = this.files.filter(({ text }) => text.includes(OLD_PACKAGE));
    while (users.some((file) => this.isOutside(file, root))) root = dirname(root);
    const scan = root === this.folder ? this.scan : this.scanOf(root);
    const direct = new Set(scan.directUsers);
    // The compiler has not read these files. A name such as OnEvent may be the new library's.
    const switched = new Set(scan.pathsMatching(new RegExp(NEW_PACKAGE)));
    this.cachedFilesOutsideProgram = this.usersOfOldLibrary(scan).filter(
      (name) => !this.program.getSourceFile(name) && (direct.has(name) || !switched.has(name)),
    );
    return this.cachedFilesOutsideProgram;
  }

  /** Paths of source files below the folder that import either library but are not in the program. */
  get unreadEventCode(): string[] {
    return this.scan
      .pathsMatching(LIBRARY_IMPORT)
      .filter(
        (name) => isTypeScript(name) && !this.isTest(name) && !this.program.getSourceFile(name),
      );
  }

  /** Whether a file lies outside `folder`. Other apps of the workspace may share such a file. */
  isOutside({ fileName }: TS.SourceFile, folder = this.folder): boolean {
    return relative(folder, fileName).startsWith('..');
  }

  isTest(path: string): boolean {
    const inProject = relative(this.folder, path).replaceAll('\\', '/');
    return /[.-](spec|test)\.\w+$|(^|\/)(tests?|e2e|__tests__|__mocks__)\//.test(inProject);
  }

  /**
   * Creates a program in which `texts` replace or add files, by path. Nothing is written to disk.
   */
  programWithTexts(texts: ReadonlyMap<string, string>): TS.Program {
    return ts.createProgram({ ...this.settings, host: this.host(texts), oldProgram: this.program });
  }

  private host(texts: ReadonlyMap<string, string>): TS.CompilerHost {
    const host = ts.createCompilerHost(this.settings.options);
    const { getSourceFile, readFile, fileExists } = host;
    return Object.assign(host, {
      jsDocParsingMode: ts.JSDocParsingMode.ParseForTypeErrors,
      // Read referenced projects from source, as an editor does, so that they need not be built.
      useSourceOfProjectReferenceRedirect: () => true,
      readFile: (name: string) => texts.get(name) ?? readFile(name),
      fileExists: (name: string) => texts.has(name) || fileExists(name),
      getSourceFile: (...args: Parameters<typeof getSourceFile>) => {
        const [name] = args;
        if (texts.has(name)) return getSourceFile(...args);
        if (!this.parsed.has(name)) this.parsed.set(name, getSourceFile(...args));
        return this.parsed.get(name);
      },
    });
  }

  /** Throws if an event library is installed, but the tsconfig keeps the compiler from finding it. */
  private assertConfigFindsLibraries(): void {
    const checker = this.program.getTypeChecker();
    const imports = this.files
      .filter(({ fileName }) => !this.isTest(fileName))
      .flatMap(({ statements }) => statements.filter(ts.isImportDeclaration));
    for (const { importClause, moduleSpecifier, parent } of imports) {
      const { text } = moduleSpecifier as TS.StringLiteral;
      if (!importClause || !libraryNamed(text) || checker.getSymbolAtLocation(moduleSpecifier))
        continue;
      const { fileName } = parent.getSourceFile();
      const name = /^(@[^/]+\/)?[^/]+/.exec(text)![0];
      if (packageFolder(name, dirname(fileName)) === undefined) continue;
      const lines = [
        `With the options of ${displayPath(this.configPath)}, the compiler cannot find ${text} from ${displayPath(fileName)}, although the package is there.`,
        ...this.ignoredOptions,
        'Correct "module", "moduleResolution" or "paths", or give the tsconfig that builds the app to --project. Nothing was changed.',
      ];
      throw new CannotRunError(lines.map(escapeControlChars).join('\n'));
    }
  }

  private scanOf(folder: string): FolderScan {
    return new FolderScan(
      folder,
      this.configs.flatMap(({ options }) => options.outDir ?? []),
    );
  }

  private usersOfOldLibrary(scan: FolderScan): string[] {
    const tests = scan.possibleIndirectUsers.filter((name) => this.isTest(name));
    return [...new Set([...scan.directUsers, ...tests])];
  }

  /**
   * Whether a file is a test of this project. A test belongs to another project of a workspace if a
   * folder above the test has a tsconfig.json, is no test folder, and has none of the `sources`.
   */
  private isOwnTest(path: string, sources: readonly string[]): boolean {
    for (let folder = dirname(path); folder.length > this.folder.length; folder = dirname(folder)) {
      const config = join(folder, 'tsconfig.json');
      if (!existsSync(config) || this.isTest(config)) continue;
      if (!sources.some((source) => source.startsWith(`${folder}/`))) return false;
    }
    return this.isTest(path);
  }
}

function isTypeScript(path: string): boolean {
  return /\.[cm]?tsx?$/.test(path);
}

/** Formats a path for output: relative to the current folder, with forward slashes. */
export function displayPath(path: string): string {
  return relative('.', path).replaceAll('\\', '/');
}

function findConfig(given: string | undefined): string {
  if (given !== undefined) {
    const isFolder = statSync(given, { throwIfNoEntry: false })?.isDirectory();
    const path = isFolder ? join(given, 'tsconfig.json') : given;
    if (existsSync(path)) return realpathSync(path);
    throw new CannotRunError(
      `${escapeControlChars(path)} does not exist. Give --project a tsconfig.json.`,
    );
  }
  for (let folder = resolve('.'); ; folder = dirname(folder)) {
    if (existsSync(join(folder, 'tsconfig.json'))) return join(folder, 'tsconfig.json');
    if (folder !== dirname(folder)) continue;
    throw new CannotRunError(
      `There is no tsconfig.json in ${resolve('.')} or above it. Run the command in the app's ` +
        'folder, or give --project <tsconfig>.',
    );
  }
}

/** Parses a tsconfig and, recursively, its project references. The root config comes first. */
function readConfigs(path: string, seen = new Set<string>()): TS.ParsedCommandLine[] {
  if (seen.has(resolve(path))) return [];
  seen.add(resolve(path));
  const refuse = (diagnostic: TS.Diagnostic): never => {
    throw parseError(diagnostic, path);
  };
  const host = { ...ts.sys, onUnRecoverableConfigFileDiagnostic: refuse };
  const config = ts.getParsedCommandLineOfConfigFile(path, undefined, host)!;
  for (const error of ts.getConfigFileParsingDiagnostics(config)) {
    if (![...NO_INPUTS, ...UNKNOWN_OPTIONS].includes(error.code)) refuse(error);
  }
  const references = (config.projectReferences ?? []).map(ts.resolveProjectReferencePath);
  return [config, ...references.flatMap((reference) => readConfigs(reference, seen))];
}

/**
 * The compiler options for the combined program. A solution-style tsconfig, as Nx generates, has no
 * files, so the options of the largest referenced project are used.
 */
function optionsOf(configs: readonly TS.ParsedCommandLine[]): TS.CompilerOptions {
  const [root] = configs;
  const main = root!.fileNames.length
    ? root!
    : configs.reduce((one, other) => (other.fileNames.length > one.fileNames.length ? other : one));
  const types = main.options.types && configs.flatMap(({ options }) => options.types ?? []);
  // Mutate the options, because a copy would lose the non-enumerable `configFile` property.
  return Object.assign(main.options, { noEmit: true }, types && { types: [...new Set(types)] });
}

function parseError(diagnostic: TS.Diagnostic, path = ''): CannotRunError {
  return new CannotRunError(
    `${describe(diagnostic, 'does not parse', path)}\nFix that, and run the command again. Nothing was changed.`,
  );
}

/** @param path The file to name if the diagnostic has none. */
function describe(
  { file, start = 0, messageText }: TS.Diagnostic,
  fault: string,
  path: string,
): string {
  const line = file ? `:${file.getLineAndCharacterOfPosition(start).line + 1}` : '';
  const reason = ts.flattenDiagnosticMessageText(messageText, ' ');
  return escapeControlChars(`${displayPath(file?.fileName ?? path)}${line} ${fault}: ${reason}`);
}
