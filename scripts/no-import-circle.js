// An ESLint rule. The import plugins' `no-cycle` passes over type imports, which count here.
import { existsSync, readFileSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import ts from 'typescript';

function importsOf(file, text = readFileSync(file, 'utf8')) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({
      pos,
      path: resolve(dirname(file), fileName.replace(/\.js$/, '.ts')),
    }))
    .filter(({ path }) => existsSync(path));
}

/** The files that lead from one to another, or `undefined` if none do. */
function wayTo(target, file, seen) {
  if (file === target) return [file];
  if (seen.has(file)) return undefined;
  seen.add(file);
  for (const { path } of importsOf(file)) {
    const way = wayTo(target, path, seen);
    if (way) return [file, ...way];
  }
  return undefined;
}

export default {
  create: ({ filename, sourceCode, report }) => ({
    Program() {
      const seen = new Set();
      for (const { path, pos } of importsOf(filename, sourceCode.text)) {
        const way = wayTo(filename, path, seen)?.map((file) => basename(file));
        if (!way) continue;
        const message = `This import leads back here: ${way.join(' -> ')}. Move what both need into a file of its own.`;
        report({ loc: sourceCode.getLocFromIndex(pos), message });
      }
    },
  }),
};
