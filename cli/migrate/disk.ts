import { spawnSync } from 'node:child_process';
import {
  accessSync,
  constants,
  existsSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, resolve } from 'node:path';
import { joinTruncated } from '../../lib/core/shared.js';
import { ts } from '../app/compiler.js';
import { displayPath } from '../app/project.js';
import { CannotRunError } from '../cannot-run-error.js';
import { escapeControlChars } from '../text.js';

/** The encodings that the compiler can read, keyed by byte-order mark. */
const ENCODINGS: [mark: number[], encode: (text: string) => Buffer][] = [
  [[0xff, 0xfe], (text) => Buffer.from(text, 'utf16le')],
  [[0xfe, 0xff], (text) => Buffer.from(text, 'utf16le').swap16()],
  [[0xef, 0xbb, 0xbf], (text) => Buffer.from(text)],
  [[], (text) => Buffer.from(text)],
];

export interface FileChange {
  readonly path: string;
  /** The original bytes, or `undefined` for a new file. */
  readonly before: Buffer | undefined;
  readonly after: Buffer;
}

/**
 * Encodes a file's new text in the file's existing encoding. Throws if characters would be lost, or
 * if the file has changed since the compiler read it.
 *
 * @param read The text that the compiler read, or `undefined` for a new file.
 */
export function changeOf(path: string, read: string | undefined, text: string): FileChange {
  if (read === undefined) return { path, before: undefined, after: Buffer.from(text) };
  const before = readFileSync(path);
  const [bom, encode] = ENCODINGS.find(([each]) => each.every((byte, at) => before[at] === byte))!;
  const bytesOf = (each: string): Buffer => Buffer.concat([Buffer.from(bom), encode(each)]);
  if (bytesOf(read).equals(before)) return { path, before, after: bytesOf(text) };
  const fault =
    ts.sys.readFile(path) === read
      ? 'is neither UTF-8 nor UTF-16, so some of its characters would be lost. Save it as UTF-8'
      : 'has changed since it was read. Leave it alone';
  throw new CannotRunError(
    `${escapeControlChars(displayPath(path))} ${fault}, and run the command again. Nothing was changed.`,
  );
}

/** Decodes a file and keeps the byte-order mark, so that a patch made from the text applies. */
export function decoded(bytes: Buffer): string {
  const encoding = bytes[0] === 0xff ? 'utf-16le' : bytes[0] === 0xfe ? 'utf-16be' : 'utf-8';
  return new TextDecoder(encoding, { ignoreBOM: true }).decode(bytes);
}

export function assertGitCanRestore(changes: readonly FileChange[]): void {
  const paths = changes.filter(({ before }) => before).map(({ path }) => realpathSync(path));
  const restorable = new Set<string>();
  const checkedRepos = new Set<string>();
  for (const path of paths) {
    if (restorable.has(path)) continue;
    // Look up the repository of each remaining file, because the file may be in a submodule.
    const [repoRoot] = git(dirname(path), 'rev-parse', '--show-toplevel').map((line) =>
      line.trimEnd(),
    );
    if (repoRoot === undefined || checkedRepos.has(repoRoot)) continue;
    checkedRepos.add(repoRoot);
    const dirty = new Set(git(repoRoot, 'diff', '--name-only', '-z'));
    // Accept only the tag H. Git overlooks changes to files tagged in lower case (assume-unchanged)
    // or with S (skip-worktree).
    const tracked = git(repoRoot, 'ls-files', '-v', '-z').filter((line) => line.startsWith('H '));
    for (const name of tracked.map((line) => line.slice(2)))
      if (!dirty.has(name)) restorable.add(resolve(repoRoot, name));
  }
  const unrestorable = paths
    .filter((path) => !restorable.has(path))
    .map((path) => escapeControlChars(displayPath(path)));
  if (unrestorable.length === 0) return;
  throw new CannotRunError(
    `git could not restore these files, as they have uncommitted changes or are in no repository:\n  ${joinTruncated(unrestorable, 10, '\n  ')}\n` +
      'Commit them first, or give --allow-dirty. Nothing was changed.',
  );
}

function git(cwd: string, ...args: string[]): string[] {
  const { status, stdout } = spawnSync('git', args, { cwd, encoding: 'utf8', maxBuffer: 2 ** 30 });
  return status === 0 ? stdout.split('\0').filter(Boolean) : [];
}

export function writeAllOrNothing(changes: readonly FileChange[]): void {
  // Empty listeners keep these signals from killing the process halfway through the writes.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
  const started: FileChange[] = [];
  try {
    for (const { path, before } of changes)
      accessSync(before ? path : dirname(path), constants.W_OK);
    for (const change of changes) {
      started.push(change);
      writeFileSync(change.path, change.after);
    }
  } catch (error) {
    for (const { path, before } of started) {
      if (before === undefined) {
        if (existsSync(path)) rmSync(path);
      } else if (!readFileSync(path).equals(before)) writeFileSync(path, before);
    }
    throw new CannotRunError(
      `${escapeControlChars((error as Error).message)}\nMake that writable, and run the command again. Nothing was changed.`,
    );
  }
}
