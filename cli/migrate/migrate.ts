import { dirname, join } from 'node:path';
import { createTwoFilesPatch, FILE_HEADERS_ONLY } from 'diff';
import type { AppModel } from '../app/app-model.js';
import { assertCompilerIsRecent, ts } from '../app/compiler.js';
import { NEW_PACKAGE, OLD_PACKAGE } from '../app/libraries.js';
import { displayPath } from '../app/project.js';
import { compareLocations, locationOf } from '../app/syntax.js';
import { CannotRunError } from '../cannot-run-error.js';
import type { SourceNote } from '../findings.js';
import { pluralize, escapeControlChars } from '../text.js';
import { rewriteUntilItCompiles } from './compile.js';
import {
  type FileChange,
  changeOf,
  decoded,
  assertGitCanRestore,
  writeAllOrNothing,
} from './disk.js';
import { notesOf } from './notes.js';
import { MigrationPlan } from './migration-plan.js';
import type { Rewrite } from './rewrite.js';

export function migrate(
  app: AppModel,
  {
    'dry-run': isDryRun,
    'allow-dirty': allowsDirty,
  }: { 'dry-run'?: boolean; 'allow-dirty'?: boolean },
): { output: string; hasFindings: boolean } {
  const plan = new MigrationPlan(app);
  // In a workspace, each package that gets switched may have a TypeScript of its own.
  const folders = plan.imports.map(({ declaration }) =>
    dirname(declaration.getSourceFile().fileName),
  );
  for (const folder of new Set([app.project.folder, ...folders])) assertCompilerIsRecent(folder);
  if (plan.imports.length > 0) assertNewPackageInstalled(app);
  const { rewrite, errors } = rewriteUntilItCompiles(plan);
  const textOf = (path: string): string | undefined =>
    app.project.program.getSourceFile(path)?.text;
  const texts = [...rewrite.texts].filter(([path, text]) => text !== textOf(path)).sort();
  const changes = texts.map(([path, text]) => changeOf(path, textOf(path), text));
  if (!isDryRun) {
    if (!allowsDirty) assertGitCanRestore(changes);
    writeAllOrNothing(changes);
  }
  const notes = { 'Does not compile': errors, ...notesOf(plan, rewrite) };
  const blocks = [
    ...(isDryRun ? changes.map(diffOf) : []),
    `${isDryRun && texts.length > 0 ? '\n' : ''}${summaryOf(plan, rewrite, texts.length, !!isDryRun)}\n`,
    formatNotes(app, notes, isDryRun ? undefined : rewrite),
  ];
  return { output: blocks.join(''), hasFindings: errors.length > 0 };
}

/** Throws unless this package is installed, because compiling the rewritten app needs its types. */
function assertNewPackageInstalled({ project }: AppModel): void {
  const from = join(project.folder, 'index.ts');
  if (
    ts.resolveModuleName(NEW_PACKAGE, from, project.program.getCompilerOptions(), ts.sys)
      .resolvedModule
  )
    return;
  throw new CannotRunError(
    `${NEW_PACKAGE} is not installed for ${escapeControlChars(project.folder)}. Install it there, and run the command again.`,
  );
}

function diffOf({ path, before, after }: FileChange): string {
  const name = displayPath(path);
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

function summaryOf(
  plan: MigrationPlan,
  rewrite: Rewrite,
  files: number,
  isDryRun: boolean,
): string {
  if (files === 0) return 'Nothing to change.';
  const { app, entries, eventsFile } = plan;
  const old = app.sites.filter(({ library }) => library === 'old');
  const loose = [...entries.values()].filter((entry) => 'conflict' in entry).length;
  const lines = [
    `${isDryRun ? 'Would change' : 'Changed'} ${pluralize(files, 'file')}, and ${isDryRun ? 'switch' : 'switched'} ${plan.migratingSites.length} of ${pluralize(old.length, 'site')}.`,
  ];
  if (eventsFile && rewrite.texts.has(eventsFile.path)) {
    lines.push(
      escapeControlChars(
        `${displayPath(eventsFile.path)} declares ${pluralize(entries.size, 'event')}, ${loose} of them loosely.`,
      ),
    );
  }
  if (plan.unmigrated.needsOldModule) {
    lines.push(
      'The old module stays, joined to the bus, for what is still on it. Run migrate again once you have changed that.',
    );
  } else if (rewrite.remainingImports.length + app.project.filesOutsideProgram.length === 0) {
    lines.push(`Once nothing below names it, you can uninstall ${OLD_PACKAGE}.`);
  }
  return lines.join('\n');
}

/** @param written The rewrite, if already on disk, so that line numbers match the new files. */
function formatNotes(
  app: AppModel,
  notes: Record<string, readonly SourceNote[]>,
  written: Rewrite | undefined,
): string {
  const sections = Object.entries(notes).map(([heading, remarks]) => {
    const lines = remarks
      .map(({ node, message }) => ({
        ...locationOf(node),
        ...(written && { line: written.edits.editedLineOf(node) }),
        message,
      }))
      .sort(compareLocations)
      .map(({ file, line, message }) => `${file}:${line}  ${message}`);
    return [heading, [...new Set(lines)]] as const;
  });
  const strays = app.project.filesOutsideProgram.map(
    (path) =>
      `${displayPath(path)}:1  This file uses the old library. Switch it by hand, or give its tsconfig to --project.`,
  );
  const filled = [...sections, ['Outside the project', strays] as const].filter(
    ([, lines]) => lines.length > 0,
  );
  if (filled.length === 0) return '';
  const blocks = filled.map(
    ([heading, lines]) =>
      `\n${heading}:\n${lines.map((line) => `  ${escapeControlChars(line)}\n`).join('')}`,
  );
  return `\nWhat needs a person\n${blocks.join('')}`;
}
