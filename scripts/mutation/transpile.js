// Runs in Stryker's copy of the checkout. Writes a .js file beside each .ts file, for Mocha.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import ts from 'typescript';

/**
 * The browser spec runs a bundle of the library, in which no mutant is active. The stalls spec must
 * be the first to import the library, but Mocha loads all specs into one process.
 */
const LEFT_OUT = /(browser|stalls)\.spec\.ts$/;

const urlOf = (path) => pathToFileURL(resolve(path)).href;
const globals = urlOf('scripts/mutation/jest-globals.js');
const compilerOptions = {
  target: 'es2022',
  module: 'esnext',
  useDefineForClassFields: false,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
};

for (const folder of ['lib', 'test/core', 'test/nest', 'test/typeorm', 'test/support']) {
  for (const name of readdirSync(folder, { recursive: true })) {
    if (!name.endsWith('.ts') || LEFT_OUT.test(name)) continue;
    const file = join(folder, name);
    let code = ts
      .transpile(readFileSync(file, 'utf8'), compilerOptions, file)
      .replace(/from '(@jest\/globals|\.\.\/support\/child\.js)'/g, `from '${globals}'`)
      .replace(
        /from 'nestjs-typed-events(?:\/(\w+))?'/g,
        (_, entry = 'nest') => `from '${urlOf(`lib/${entry}/index.js`)}'`,
      );
    if (name.endsWith('.spec.ts')) {
      code =
        `import { beginFile, endFile } from '${globals}'; beginFile();\n` +
        `${code}\nendFile(${JSON.stringify(file)});`;
    }
    writeFileSync(file.replace(/\.ts$/, '.js'), code);
  }
}
