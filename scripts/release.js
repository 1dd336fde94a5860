// Builds the first release from this repository's history, for the checks that compare with it.
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { root, run } from './workspace.js';

const COMMIT = 'aecd32c';

/** The folder of the built release. A script in it that imports the library by name gets that. */
export function releaseFolder() {
  const folder = join(root, 'build', 'release');
  if (existsSync(folder)) return folder;
  const draft = `${folder}-draft`;
  rmSync(draft, { recursive: true, force: true });
  mkdirSync(draft, { recursive: true });
  const files = ['lib', 'scripts', 'package.json', 'tsconfig.json'];
  run(root, 'git', 'archive', '--output', join(draft, 'source.tar'), COMMIT, ...files);
  run(draft, 'tar', '-xf', 'source.tar');
  run(draft, process.execPath, 'scripts/build.js');
  renameSync(draft, folder);
  return folder;
}
