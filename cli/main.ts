#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { type AppModel, readApp } from './app/app-model.js';
import { adviceOnOtherProjects } from './app/other-projects.js';
import { CannotRunError } from './cannot-run-error.js';
import { check } from './check.js';
import { list } from './list.js';
import { migrate } from './migrate/migrate.js';
import { showProgress } from './progress.js';
import { quote } from './text.js';

const HELP = `Usage: nestjs-typed-events <command> [options]

Reads an app's source, on this library or on @nestjs/event-emitter. It never runs the app.

Commands:
  list [selector]  Each event, its payload, who emits it, and its handlers
    --json           Print JSON
    --mermaid        Print a Mermaid flowchart
  check            Find handlers that never run, and payloads that do not fit
    --json           Print JSON
  migrate          Switch the app from @nestjs/event-emitter
    --dry-run        Print the diff, and write nothing
    --allow-dirty    Also change files that git could not restore

Options:
  -p, --project <tsconfig>  By default the nearest tsconfig.json
  -h, --help

To silence one finding of check, put this on the line above it:
  // typed-events-ignore <rule>

Exit codes: 0 if all is well, 1 for findings, 2 if it could not run.
`;

const OPTIONS = {
  project: { type: 'string', short: 'p' },
  help: { type: 'boolean', short: 'h' },
  json: { type: 'boolean' },
  mermaid: { type: 'boolean' },
  'dry-run': { type: 'boolean' },
  'allow-dirty': { type: 'boolean' },
} as const;

type Flags = Partial<Record<Exclude<keyof typeof OPTIONS, 'project'>, boolean>>;

interface Command {
  readonly flags: readonly string[];
  readonly takesSelector?: boolean;
  run(app: AppModel, flags: Flags, selector?: string): { output: string; hasFindings?: boolean };
}

const COMMANDS = new Map<string, Command>([
  ['list', { flags: ['json', 'mermaid'], takesSelector: true, run: list }],
  ['check', { flags: ['json'], run: check }],
  ['migrate', { flags: ['dry-run', 'allow-dirty'], run: migrate }],
]);

function usageError(message: string): CannotRunError {
  return new CannotRunError(`${message}\nSee: nestjs-typed-events --help`);
}

function parse(): { values: Flags & { project?: string }; positionals: string[] } {
  try {
    return parseArgs({ options: OPTIONS, allowPositionals: true });
  } catch (error) {
    throw usageError((error as Error).message);
  }
}

function run(): ReturnType<Command['run']> {
  const { values, positionals } = parse();
  const { project, help, ...flags } = values;
  const [name, ...rest] = positionals;
  if (help) return { output: HELP };
  const command = COMMANDS.get(name ?? '');
  if (command === undefined) {
    const fault = name === undefined ? 'No command was given' : `${quote(name)} is no command`;
    throw usageError(`${fault}. Use list, check or migrate.`);
  }
  const unknownFlag = Object.keys(flags).find((flag) => !command.flags.includes(flag));
  if (unknownFlag !== undefined) throw usageError(`${name} has no option --${unknownFlag}.`);
  if (flags.json && flags.mermaid) throw usageError('Give either --json or --mermaid.');
  const extra = rest[command.takesSelector ? 1 : 0];
  if (extra !== undefined) {
    throw usageError(
      `${name} cannot use the argument ${quote(extra)}. A tsconfig goes after --project, and a ` +
        'pattern in quotes, so that the shell leaves its "*" alone.',
    );
  }
  const app = readApp(project);
  const advice = app.sites.length === 0 ? adviceOnOtherProjects(app.project) : undefined;
  // In CI, a check that saw nothing must not pass.
  if (advice !== undefined && name === 'check') throw new CannotRunError(advice);
  showProgress();
  for (const warning of app.project.ignoredOptions.concat(advice ?? [])) console.error(warning);
  return command.run(app, flags, rest[0]);
}

// Ignore EPIPE, because a reader such as `head` may close the pipe early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  const { output, hasFindings } = run();
  showProgress();
  process.stdout.write(output);
  process.exitCode = hasFindings ? 1 : 0;
} catch (error) {
  showProgress();
  console.error(error instanceof CannotRunError ? error.message : error);
  process.exitCode = 2;
}
