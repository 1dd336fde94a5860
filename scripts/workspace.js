// Shared by the scripts that try the library in throwaway projects.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));

/** A folder outside the checkout, which is removed when the process exits. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'typed-events-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Runs a program to its end, and gives its status and all that it printed. */
export function attempt(cwd, command, ...args) {
  const options = { cwd, encoding: 'utf8', timeout: 600_000, maxBuffer: 2 ** 26 };
  const { status, stdout, stderr, error } = spawnSync(command, args, options);
  return { status, output: `${stdout}${stderr}${error ?? ''}` };
}

/** As `attempt`, for a program that must succeed. Gives what it printed. */
export function run(cwd, command, ...args) {
  const { status, output } = attempt(cwd, command, ...args);
  if (status !== 0) throw new Error(`${command} ${args.join(' ')} failed:\n${output}`);
  return output;
}

export function nestPackages(major, ...names) {
  return ['common', 'core', 'testing', ...names].map((name) => `@nestjs/${name}@${major}`);
}

/** Packs the library, and gives the path of the tarball. */
export function pack() {
  const folder = scratch();
  run(root, 'npm', 'pack', '--pack-destination', folder);
  return join(folder, readdirSync(folder)[0]);
}

/** The lowest version of a peer that package.json allows, as `name@version`. */
export function lowestPeer(name) {
  const { peerDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  return `${name}@${peerDependencies[name].match(/\d+\.\d+\.\d+/)[0]}`;
}
