// The examples of the manual that are whole files: their first line is a comment with their path.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './workspace.js';

export const FILE_EXAMPLE = /^```ts\n(\/\/ ((?:src|test)\/\S+)\n.*?)^```/gms;

/** The pages whose files scripts/test-manual.js runs, in one app. */
export const APP_PAGES = [
  'docs/guides/getting-started.md',
  'docs/recipes/running.md',
  'docs/guides/testing.md',
  'docs/recipes/live-updates.md',
  'docs/recipes/class-payloads.md',
];

export const read = (page) => readFileSync(join(root, page), 'utf8');

/** Each file of a page, as `[path, text]`. */
export function filesOf(page) {
  return Array.from(read(page).matchAll(FILE_EXAMPLE), ([, text, path]) => [path, text]);
}
