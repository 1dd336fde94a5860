// Builds dist/esm and dist/cjs, each with its own declarations, and the command line in dist/cli.
// `npm run lint` checks the types.
import { chmodSync, rmSync } from 'node:fs';
import ts from 'typescript';

const output = {
  noEmit: false,
  noCheck: true,
  declaration: true,
  rootDir: 'lib',
  outDir: 'dist/esm',
};
const { fileNames, options } = ts.getParsedCommandLineOfConfigFile('tsconfig.json', output, ts.sys);
const commonJs = { ...options, module: ts.ModuleKind.CommonJS, moduleResolution: undefined };

rmSync('dist', { recursive: true, force: true });
const { diagnostics } = ts
  .createProgram(fileNames, options)
  .emit(undefined, (path, text, _bom, _onError, [source]) => {
    const twin = path.endsWith('.d.ts') ? text : ts.transpile(source.text, commonJs);
    ts.sys.writeFile(path, text);
    ts.sys.writeFile(path.replace('dist/esm/', 'dist/cjs/'), twin);
  });
if (diagnostics.length > 0) {
  throw new Error(ts.formatDiagnostics(diagnostics, ts.createCompilerHost(options)));
}
ts.sys.writeFile('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n');

const esm = { ...options, module: ts.ModuleKind.ESNext, moduleResolution: undefined };
for (const path of ts.sys.readDirectory('cli', ['.ts'])) {
  const text = ts.transpile(ts.sys.readFile(path), esm).replace(/(from '[./]+)lib\//g, '$1esm/');
  ts.sys.writeFile(`dist/${path.replace(/ts$/, 'js')}`, text);
}
chmodSync('dist/cli/main.js', 0o755);
