// Builds dist/esm and dist/cjs, each with its own declarations.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

function compile(format, ...flags) {
  const output = ['--noEmit', 'false', '--declaration', '--rootDir', 'lib'];
  execFileSync(process.execPath, [tsc, ...output, '--outDir', `dist/${format}`, ...flags], {
    stdio: 'inherit',
  });
}

rmSync('dist', { recursive: true, force: true });
compile('esm');
compile('cjs', '--module', 'commonjs', '--moduleResolution', 'bundler', '--noCheck');
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n');
