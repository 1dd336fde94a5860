// Takes earlier releases from this repository's history, for the checks that compare with them.
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { root, run } from './workspace.js';

/** The commit of each release, oldest first. */
export const RELEASES = ['aecd32c', 'd960581', 'f498d15'];

/** Replaces a folder with the given paths as they were in a release, or with the whole release. */
export function extract(release, folder, paths) {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  run(root, 'git', 'archive', '--output', join(folder, 'source.tar'), release, ...paths);
  run(folder, 'tar', '-xf', 'source.tar');
}

/** The folder of a built release. A script in it that imports the library by name gets that. */
export function releaseFolder(release = RELEASES[0]) {
  const folder = join(root, 'build', 'releases', release);
  if (existsSync(folder)) return folder;
  const draft = `${folder}-draft`;
  extract(release, draft, []);
  run(draft, process.execPath, 'scripts/build.js');
  renameSync(draft, folder);
  return folder;
}
