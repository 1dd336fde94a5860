import { ts } from './compiler.js';
import { OLD_EXPORTS, OLD_MANUAL_MOCK, OLD_MENTION, OLD_METADATA_KEY } from './libraries.js';

const EXTENSIONS = ['.ts', '.tsx', '.mts', '.cts', '.js', '.jsx', '.mjs', '.cjs'];

/** The source texts below a folder, for searches that go beyond the files of a tsconfig. */
export class FolderScan {
  private readonly texts: ReadonlyMap<string, string>;

  constructor(folder: string, outDirs: readonly string[]) {
    const paths = ts.sys
      .readDirectory(folder, EXTENSIONS, ['**/dist', 'build', 'coverage', ...outDirs], ['**/*'])
      .filter((path) => !/\.d\.[cm]?ts$/.test(path));
    this.texts = new Map(paths.map((path) => [path, ts.sys.readFile(path) ?? '']));
  }

  pathsMatching(pattern: RegExp): string[] {
    return [...this.texts].filter(([, text]) => pattern.test(text)).map(([path]) => path);
  }

  /** The files that name the old library or its metadata key, or that mock the old library. */
  get directUsers(): string[] {
    return [...this.texts]
      .filter(([path, text]) => OLD_MENTION.test(text) || OLD_MANUAL_MOCK.test(path))
      .map(([path]) => path);
  }

  /**
   * The files that may get the old library from another file of the app. Such a file has the name
   * of an old export, or a name that the app gave to an old export or to the metadata key.
   */
  get possibleIndirectUsers(): string[] {
    const texts = this.directUsers.map((path) => this.texts.get(path)!);
    if (texts.length === 0) return [];
    const renaming = String.raw`[{,]\s*(?:type\s+)?(?:default|${OLD_EXPORTS.join('|')})\s+as\s+(\w+)\s*[,}]`;
    const keyConstant = String.raw`(\w+)\s*(?::\s*string\s*)?[=:]\s*['"\x60]?${OLD_METADATA_KEY}\b`;
    const aliases = texts
      .flatMap((text) => [...text.matchAll(new RegExp(`${renaming}|${keyConstant}`, 'g'))])
      .map(([, renamed, constant]) => renamed ?? constant);
    return this.pathsMatching(new RegExp(`\\b(${[...OLD_EXPORTS, ...aliases].join('|')})\\b`));
  }
}
