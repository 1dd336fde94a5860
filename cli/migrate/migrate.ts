import { join } from 'node:path';
import { createTwoFilesPatch, FILE_HEADERS_ONLY } from 'diff';
import type { App } from '../app/app.js';
import { ts } from '../app/compiler.js';
import { NEW_PACKAGE, OLD_PACKAGE } from '../app/libraries.js';
import { shownPath } from '../app/project.js';
import { byPlace, placeOf } from '../app/syntax.js';
import { CannotRun } from '../cannot-run.js';
import type { Remark } from '../findings.js';
import { counted, printable } from '../text.js';
import { rewriteUntilItCompiles } from './compile.js';
import {
  type Change,
  changeOf,
  decoded,
  refuseWhatGitCannotRestore,
  writeAllOrNothing,
} from './disk.js';
import { notesOf } from './notes.js';
import { Plan } from './plan.js';
import type { Rewrite } from './rewrite.js';

export function migrate(
  app: App,
  {
    'dry-run': isDry,
    'allow-dirty': allowsDirty,
  }: { 'dry-run'?: boolean; 'allow-dirty'?: boolean },
): { output: string; hasFindings: boolean } {
  const plan = new Plan(app);
  if (plan.imports.length > 0) refuseUnlessInstalled(app);
  const { rewrite, errors } = rewriteUntilItCompiles(plan);
  const textOf = (path: string): string | undefined =>
    app.project.program.getSourceFile(path)?.text;
  const texts = [...rewrite.texts].filter(([path, text]) => text !== textOf(path)).sort();
  const changes = texts.map(([path, text]) => changeOf(path, textOf(path), text));
  if (!isDry) {
    if (!allowsDirty) refuseWhatGitCannotRestore(changes);
    writeAllOrNothing(changes);
  }
  const notes = { 'Does not compile': errors, ...notesOf(plan, rewrite) };
  const blocks = [
    ...(isDry ? changes.map(diffOf) : []),
    `${isDry && texts.length > 0 ? '\n' : ''}${summaryOf(plan, rewrite, texts.length, !!isDry)}\n`,
    listOf(app, notes, isDry ? undefined : rewrite),
  ];
  return { output: blocks.join(''), hasFindings: errors.length > 0 };
}

/** The result is compiled before it is written, which takes the package's types. */
function refuseUnlessInstalled({ project }: App): void {
  const from = join(project.folder, 'index.ts');
  if (
    ts.resolveModuleName(NEW_PACKAGE, from, project.program.getCompilerOptions(), ts.sys)
      .resolvedModule
  )
    return;
  throw new CannotRun(
    `${NEW_PACKAGE} is not installed for ${printable(project.folder)}. Install it there, and run the command again.`,
  );
}

function diffOf({ path, before, after }: Change): string {
  const name = shownPath(path);
  const from = before === undefined ? '/dev/null' : `a/${name}`;
  return createTwoFilesPatch(
    from,
    `b/${name}`,
    before ? decoded(before) : '',
    decoded(after),
    undefined,
    undefined,
    {
      context: 3,
      headerOptions: FILE_HEADERS_ONLY,
    },
  );
}

function summaryOf(plan: Plan, rewrite: Rewrite, files: number, isDry: boolean): string {
  if (files === 0) return 'Nothing to change.';
  const { app, entries, eventsFile } = plan;
  const old = app.sites.filter(({ library }) => library === 'old');
  const loose = [...entries.values()].filter((entry) => 'conflict' in entry).length;
  const lines = [
    `${isDry ? 'Would change' : 'Changed'} ${counted(files, 'file')}, and ${isDry ? 'switch' : 'switched'} ${plan.movingSites.length} of ${counted(old.length, 'site')}.`,
  ];
  if (eventsFile && rewrite.texts.has(eventsFile.path)) {
    lines.push(
      printable(
        `${shownPath(eventsFile.path)} declares ${counted(entries.size, 'event')}, ${loose} of them loosely.`,
      ),
    );
  }
  if (plan.holdouts.needsOldModule) {
    lines.push(
      'The old module stays, joined to the bus, for what is still on it. Run migrate again once you have changed that.',
    );
  } else if (rewrite.remaining.length + app.project.strays.length === 0) {
    lines.push(`Once nothing below names it, you can uninstall ${OLD_PACKAGE}.`);
  }
  return lines.join('\n');
}

/** @param written Lines are those of the files as they are on disk now. */
function listOf(
  app: App,
  notes: Record<string, readonly Remark[]>,
  written: Rewrite | undefined,
): string {
  const sections = Object.entries(notes).map(([heading, remarks]) => {
    const lines = remarks
      .map(({ node, message }) => ({
        ...placeOf(node),
        ...(written && { line: written.edits.lineOf(node) }),
        message,
      }))
      .sort(byPlace)
      .map(({ file, line, message }) => `${file}:${line}  ${message}`);
    return [heading, [...new Set(lines)]] as const;
  });
  const strays = app.project.strays.map(
    (path) =>
      `${shownPath(path)}:1  This file uses the old library. Switch it by hand, or give its tsconfig to --project.`,
  );
  const filled = [...sections, ['Outside the project', strays] as const].filter(
    ([, lines]) => lines.length > 0,
  );
  if (filled.length === 0) return '';
  const blocks = filled.map(
    ([heading, lines]) =>
      `\n${heading}:\n${lines.map((line) => `  ${printable(line)}\n`).join('')}`,
  );
  return `\nWhat needs a person\n${blocks.join('')}`;
}
