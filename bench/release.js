import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { releaseFolder, RELEASES } from '../scripts/release.js';
import { root } from '../scripts/workspace.js';

/** A folder with today's cases, in which the library's name leads to the last release, or to RELEASE. */
export function benchOfLastRelease() {
  const folder = releaseFolder(process.env.RELEASE ?? RELEASES.at(-1));
  for (const path of ['bench', 'scripts'])
    cpSync(join(root, path), join(folder, path), { recursive: true });
  return folder;
}

/** The names of the contenders that run this library. */
export function oursAmong(contenders) {
  const names = Object.keys(contenders);
  const ours = names.filter((name) => name.startsWith('ours'));
  return ours.length > 0 ? ours : names;
}
