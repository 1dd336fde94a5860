// Builds dist/esm and dist/cjs, each with bundled code, source maps and declarations, and the
// command line in dist/cli. `npm run lint` checks the types.
import { chmodSync, readFileSync, rmSync } from 'node:fs';
import { dirname, isAbsolute, relative, resolve, sep } from 'node:path';
import { rollup } from 'rollup';
import ts from 'typescript';

const { exports: packageExports } = JSON.parse(readFileSync('package.json', 'utf8'));
/** The folder in lib of each entry point that package.json exports. */
const ENTRIES = Object.keys(packageExports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => (subpath === '.' ? 'nest' : subpath.slice('./'.length)));

const { fileNames, options } = ts.getParsedCommandLineOfConfigFile(
  'tsconfig.json',
  { noEmit: false, noCheck: true },
  ts.sys,
);

/** A Rollup plugin that compiles each TypeScript file separately. */
const typescript = {
  name: 'typescript',
  resolveId: (path, importer) =>
    importer && resolve(dirname(importer), path.replace(/\.js$/, '.ts')),
  transform(source, fileName) {
    const compilerOptions = {
      ...options,
      module: ts.ModuleKind.ESNext,
      moduleResolution: ts.ModuleResolutionKind.Bundler,
      removeComments: true,
      sourceMap: true,
    };
    const { outputText, sourceMapText } = ts.transpileModule(source, { fileName, compilerOptions });
    return { code: outputText.replace(/\/\/# sourceMappingURL=\S+$/, ''), map: sourceMapText };
  },
};

/**
 * A Rollup plugin that keeps the imports of core's entry point, which Rollup would replace with
 * imports of core's chunks. A test's mock of that entry point then applies to the others too.
 */
const keepCoreEntry = {
  name: 'keep-core-entry',
  // Every output file is one folder deep, so the same relative path serves them all.
  resolveId: (path) =>
    path.endsWith('../core/index.js') ? { id: '../core/index.js', external: true } : null,
};

const INPUT_OPTIONS = {
  external: (path, importer) => Boolean(importer) && !path.startsWith('.') && !isAbsolute(path),
  onwarn({ code, message }) {
    // TypeScript's decorator helpers check for a top-level `this`, and work without one.
    if (code !== 'THIS_IS_UNDEFINED') throw new Error(message);
  },
};

/** The given file, and every file that it imports directly or indirectly. */
function withImports(path, getModuleInfo) {
  const paths = new Set([resolve(path)]);
  for (const importer of paths) {
    for (const imported of getModuleInfo(importer).importedIds) paths.add(imported);
  }
  return paths;
}

/** The chunk of a file that several entry points use. Rollup places every other file itself. */
function sharedChunkOf(path, { getModuleInfo }) {
  const file = relative('lib', path).replaceAll(sep, '/');
  if (file === 'nest/common/tokens.ts') return 'nest/tokens';
  if (file.startsWith('transport/')) return 'transport/shared';
  if (!file.startsWith('core/') || file === 'core/index.ts') return undefined;
  // Core is split in two, so that a browser app can use `waitForEvent` without bundling the bus.
  const base = withImports('lib/core/waits/other-emitters.ts', getModuleInfo);
  return base.has(path) ? 'core/base' : 'core/bus';
}

async function bundleLibrary() {
  const input = Object.fromEntries(ENTRIES.map((entry) => [entry, `lib/${entry}/index.ts`]));
  const plugins = [keepCoreEntry, typescript];
  // Tree shaking is off because it rewrites function bodies. Users should run the code that was tested.
  const bundle = await rollup({ ...INPUT_OPTIONS, input, plugins, treeshake: false });
  const output = {
    sourcemap: true,
    // The package includes lib, so the source maps need no copy of the source.
    sourcemapExcludeSources: true,
    entryFileNames: '[name]/index.js',
    chunkFileNames: '[name].js',
    manualChunks: sharedChunkOf,
    onlyExplicitManualChunks: true,
    hoistTransitiveImports: false,
    minifyInternalExports: false,
    generatedCode: { constBindings: true },
  };
  await bundle.write({ ...output, dir: 'dist/esm', format: 'es' });
  await bundle.write({
    ...output,
    dir: 'dist/cjs',
    format: 'cjs',
    // The same interoperability between CommonJS and ESM as in TypeScript's own output.
    esModule: true,
    interop: 'auto',
  });
  ts.sys.writeFile('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n');
}

function writeDeclarations() {
  const program = ts.createProgram(fileNames, {
    ...options,
    declaration: true,
    emitDeclarationOnly: true,
    rootDir: 'lib',
    outDir: 'dist/esm',
  });
  const { diagnostics } = program.emit(undefined, (path, text) => {
    ts.sys.writeFile(path, text);
    ts.sys.writeFile(path.replace('dist/esm/', 'dist/cjs/'), text);
  });
  if (diagnostics.length > 0) {
    throw new Error(ts.formatDiagnostics(diagnostics, ts.createCompilerHost(options)));
  }
}

/** The command line has its own copy of the few helpers that it imports from lib. */
async function bundleCommandLine() {
  const bundle = await rollup({ ...INPUT_OPTIONS, input: 'cli/main.ts', plugins: [typescript] });
  await bundle.write({ file: 'dist/cli/main.js', format: 'es' });
  chmodSync('dist/cli/main.js', 0o755);
}

rmSync('dist', { recursive: true, force: true });
await bundleLibrary();
writeDeclarations();
await bundleCommandLine();
