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
import { shownPath } from '../app/project.js';
import { CannotRun } from '../cannot-run.js';
import { printable } from '../text.js';

/** The encodings that the compiler reads, by the mark that a file starts with. */
const ENCODINGS: [mark: number[], encode: (text: string) => Buffer][] = [
  [[0xff, 0xfe], (text) => Buffer.from(text, 'utf16le')],
  [[0xfe, 0xff], (text) => Buffer.from(text, 'utf16le').swap16()],
  [[0xef, 0xbb, 0xbf], (text) => Buffer.from(text)],
  [[], (text) => Buffer.from(text)],
];

export interface Change {
  readonly path: string;
  /** Missing for a new file. */
  readonly before: Buffer | undefined;
  readonly after: Buffer;
}

/**
 * A file's new text as bytes, in the encoding that it has.
 *
 * @param read The text that the compiler read, if the file is not new.
 */
export function changeOf(path: string, read: string | undefined, text: string): Change {
  if (read === undefined) return { path, before: undefined, after: Buffer.from(text) };
  const before = readFileSync(path);
  const [mark, encode] = ENCODINGS.find(([each]) => each.every((byte, at) => before[at] === byte))!;
  const bytesOf = (each: string): Buffer => Buffer.concat([Buffer.from(mark), encode(each)]);
  if (bytesOf(read).equals(before)) return { path, before, after: bytesOf(text) };
  const fault =
    ts.sys.readFile(path) === read
      ? 'is neither UTF-8 nor UTF-16, so some of its characters would be lost. Save it as UTF-8'
      : 'has changed since it was read. Leave it alone';
  throw new CannotRun(
    `${printable(shownPath(path))} ${fault}, and run the command again. Nothing was changed.`,
  );
}

/** With its byte-order mark, so that a patch applies. */
export function decoded(bytes: Buffer): string {
  const encoding = bytes[0] === 0xff ? 'utf-16le' : bytes[0] === 0xfe ? 'utf-16be' : 'utf-8';
  return new TextDecoder(encoding, { ignoreBOM: true }).decode(bytes);
}

export function refuseWhatGitCannotRestore(changes: readonly Change[]): void {
  const paths = changes.filter(({ before }) => before).map(({ path }) => realpathSync(path));
  const restorable = new Set<string>();
  const asked = new Set<string>();
  for (const path of paths) {
    if (restorable.has(path)) continue;
    // Asked for each file that is not known yet, since it may be in a submodule.
    const [top] = git(dirname(path), 'rev-parse', '--show-toplevel').map((line) => line.trimEnd());
    if (top === undefined || asked.has(top)) continue;
    asked.add(top);
    const dirty = new Set(git(top, 'diff', '--name-only', '-z'));
    // A lower-case tag, or S, marks a file whose changes git has been told to overlook.
    const tracked = git(top, 'ls-files', '-v', '-z').filter((line) => line.startsWith('H '));
    for (const name of tracked.map((line) => line.slice(2)))
      if (!dirty.has(name)) restorable.add(resolve(top, name));
  }
  const lost = paths
    .filter((path) => !restorable.has(path))
    .map((path) => printable(shownPath(path)));
  if (lost.length === 0) return;
  throw new CannotRun(
    `git could not restore these files, as they have uncommitted changes or are in no repository:\n  ${joinTruncated(lost, 10, '\n  ')}\n` +
      'Commit them first, or give --allow-dirty. Nothing was changed.',
  );
}

function git(cwd: string, ...args: string[]): string[] {
  const { status, stdout } = spawnSync('git', args, { cwd, encoding: 'utf8', maxBuffer: 2 ** 30 });
  return status === 0 ? stdout.split('\0').filter(Boolean) : [];
}

export function writeAllOrNothing(changes: readonly Change[]): void {
  // With a listener, a signal waits until this synchronous code is through.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
  const begun: Change[] = [];
  try {
    for (const { path, before } of changes)
      accessSync(before ? path : dirname(path), constants.W_OK);
    for (const change of changes) {
      begun.push(change);
      writeFileSync(change.path, change.after);
    }
  } catch (error) {
    for (const { path, before } of begun) {
      if (before === undefined) {
        if (existsSync(path)) rmSync(path);
      } else if (!readFileSync(path).equals(before)) writeFileSync(path, before);
    }
    throw new CannotRun(
      `${printable((error as Error).message)}\nMake that writable, and run the command again. Nothing was changed.`,
    );
  }
}
