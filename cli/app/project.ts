import { existsSync, realpathSync, statSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import type TS from 'typescript';
import { CannotRunError } from '../cannot-run-error.js';
import { showProgress } from '../progress.js';
import { compareText, escapeControlChars } from '../text.js';
import { loadCompiler, ts } from './compiler.js';
import { OLD_IMPORT } from './libraries.js';

/** Diagnostic codes to ignore: "no inputs", and options or values that need a newer compiler. */
const HARMLESS_CONFIG_ERRORS = [18002, 18003, 5023, 5025, 6046];

/** A tsconfig and all its project references, loaded as one TypeScript program. */
export class Project {
  readonly folder: string;
  readonly program: TS.Program;
  /** The app's own source files, in a fixed order. */
  readonly files: TS.SourceFile[];
  private readonly parsed = new Map<string, TS.SourceFile | undefined>();
  private readonly settings: TS.CreateProgramOptions;
  private readonly configs: readonly TS.ParsedCommandLine[];
  private cachedFilesOutsideProgram: string[] | undefined;

  constructor(given: string | undefined) {
    const path = findConfig(given);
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
    const outside = this.usersOfOldLibrary(this.folder).filter((name) => !names.has(name));
    // A tsconfig often excludes tests. Add them, because tests provide and mock the emitter too.
    const tests = outside.filter((name) => this.isTest(name) && /\.[cm]?tsx?$/.test(name));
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
  }

  /**
   * Paths of files that import the old library but are not in the program. If the app imports such
   * code from outside its folder, the search covers the enclosing workspace.
   */
  get filesOutsideProgram(): string[] {
    if (this.cachedFilesOutsideProgram) return this.cachedFilesOutsideProgram;
    let root = this.folder;
    const users = this.files.filter(({ text }) => OLD_IMPORT.test(text));
    while (users.some((file) => this.isOutside(file, root))) root = dirname(root);
    this.cachedFilesOutsideProgram = this.usersOfOldLibrary(root).filter(
      (name) => !this.program.getSourceFile(name),
    );
    return this.cachedFilesOutsideProgram;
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

  private usersOfOldLibrary(folder: string): string[] {
    const buildFolders = [
      '**/dist',
      'build',
      'coverage',
      ...this.configs.flatMap(({ options }) => options.outDir ?? []),
    ];
    const extensions = ['.ts', '.tsx', '.mts', '.cts', '.js', '.mjs', '.cjs'];
    return ts.sys
      .readDirectory(folder, extensions, buildFolders, ['**/*'])
      .filter((name) => !name.endsWith('.d.ts') && OLD_IMPORT.test(ts.sys.readFile(name) ?? ''));
  }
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
    if (!HARMLESS_CONFIG_ERRORS.includes(error.code)) refuse(error);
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

function parseError({ file, start = 0, messageText }: TS.Diagnostic, path = ''): CannotRunError {
  const line = file ? `:${file.getLineAndCharacterOfPosition(start).line + 1}` : '';
  const reason = ts.flattenDiagnosticMessageText(messageText, ' ');
  return new CannotRunError(
    escapeControlChars(`${displayPath(file?.fileName ?? path)}${line} does not parse: ${reason}`) +
      '\nFix that, and run the command again. Nothing was changed.',
  );
}
