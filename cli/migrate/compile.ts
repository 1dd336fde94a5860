import type TS from 'typescript';
import { ts } from '../app/compiler.js';
import { withProgress } from '../progress.js';
import { type NewError, relaxPlan, usersOf } from './fallbacks.js';
import type { MigrationPlan } from './migration-plan.js';
import { Rewrite } from './rewrite.js';

/** The limit on rounds of compiling and relaxing the plan. Few apps need more than two. */
const MAX_ROUNDS = 12;

/**
 * The compiler's codes for a name that is missing, unused or declared twice, and for an unused
 * `@ts-expect-error`. Stricter types cause none of these errors, so only a faulty edit can.
 */
const FAULTY_EDIT_CODES = [1361, 2300, 2304, 2305, 2440, 2503, 2552, 2578, 6133, 6138, 6192, 6196];

/**
 * Rewrites and compiles the app in memory, relaxing the plan until no new compile errors remain or
 * no fallback is left. Returns the last rewrite and any remaining errors.
 */
export function rewriteUntilItCompiles(plan: MigrationPlan): {
  rewrite: Rewrite;
  errors: NewError[];
} {
  const compiled = new Map<string, string>();
  for (let round = 1; ; round++) {
    const rewrite = new Rewrite(plan);
    if (rewrite.texts.size === 0) return { rewrite, errors: [] };
    const holdouts = plan.unmigrated.count;
    const { errors, hasLoosened } = compile(plan, rewrite, compiled);
    if (round === MAX_ROUNDS) return { rewrite, errors };
    const hasRelaxed = relaxPlan(plan, errors);
    if (!hasRelaxed && !hasLoosened) return { rewrite, errors };
    // Looser types cannot break a file that already compiled, so the cache stays valid. Leaving
    // more code on the old library can, so in that case every affected file is compiled again.
    if (plan.unmigrated.count === holdouts) continue;
    plan.keepDependents();
    // A silenced error may be gone now, and an unused `@ts-expect-error` is an error too.
    plan.silencedErrors.length = 0;
    compiled.clear();
  }
}

/**
 * Compiles a rewrite and returns the new errors. An event whose type does not compile in the events
 * file is declared loosely instead.
 *
 * @param compiled A cache, by path, of the file texts that have compiled without new errors.
 */
function compile(
  plan: MigrationPlan,
  { texts, edits }: Rewrite,
  compiled: Map<string, string>,
): { errors: NewError[]; hasLoosened: boolean } {
  const { project } = plan.app;
  const program = project.programWithTexts(texts);
  const errorsOf = (each: TS.Program, path: string): TS.Diagnostic[] => {
    const file = each.getSourceFile(path);
    return file
      ? [...each.getSyntacticDiagnostics(file), ...each.getSemanticDiagnostics(file)]
      : [];
  };
  const errors: NewError[] = [];
  const textOf = (file: TS.SourceFile): string => texts.get(file.fileName) ?? file.text;
  const files = affectedFiles(plan, edits.files).filter(
    (file) => compiled.get(file.fileName) !== textOf(file),
  );
  for (const file of withProgress('Compiling the result', files)) {
    const found = errorsOf(program, file.fileName);
    const known = new Set(
      found.length > 0 ? errorsOf(project.program, file.fileName).map(({ start }) => start) : [],
    );
    const added = found.filter(({ start = 0 }) => !known.has(edits.originalPosition(file, start)));
    if (added.length === 0) compiled.set(file.fileName, textOf(file));
    errors.push(
      ...added.map((each) => {
        const { start = 0, length = 0, code } = each;
        const node = nodeAt(file, edits.originalPosition(file, start));
        const isOwnFault =
          FAULTY_EDIT_CODES.includes(code) ||
          edits.isWritten(file, start, length) ||
          program.getSyntacticDiagnostics(each.file).length > 0;
        return { node, isOwnFault, message: isOwnFault ? ownFault(each) : messageOf(each) };
      }),
    );
  }
  let hasLoosened = false;
  const { eventsFile } = plan;
  for (const error of eventsFile ? errorsOf(program, eventsFile.path) : []) {
    const name = eventsFile!.eventAtLine.get(
      error.file!.getLineAndCharacterOfPosition(error.start!).line + 1,
    );
    const { emitters = [], handlers = [] } =
      plan.app.events.find((event) => event.name === name) ?? {};
    const node = [...emitters, ...handlers][0]?.at ?? eventsFile!.importingFile;
    if (
      name !== undefined &&
      plan.loosen(name, { node, message: 'its type cannot be named in another file' })
    )
      hasLoosened = true;
    else
      errors.push({
        node: eventsFile!.importingFile,
        message: `In the file of events: ${ownFault(error)}`,
      });
  }
  return { errors, hasLoosened };
}

/** The files to compile: the edited files, and the files that use a type which changes. */
function affectedFiles(plan: MigrationPlan, changed: readonly TS.SourceFile[]): TS.SourceFile[] {
  const { references, sites } = plan.app;
  const users = [
    ...plan.constants.flatMap(({ declaration }) => usersOf(plan, declaration)),
    ...sites.flatMap(({ at, call }) => [at, call]),
    ...references.specifiers.filter(
      (specifier) =>
        plan.unmigrated.emitterFiles.size > 0 &&
        plan.unmigrated.emitterFiles.has(
          references.symbolOf(specifier)?.valueDeclaration as TS.SourceFile,
        ),
    ),
  ];
  return [...new Set([...changed, ...users.map((node) => node.getSourceFile())])];
}

function nodeAt(parent: TS.Node, position: number): TS.Node {
  const child = ts.forEachChild(parent, (each) =>
    each.pos <= position && position < each.end ? each : undefined,
  );
  return child ? nodeAt(child, position) : parent;
}

function ownFault(error: TS.Diagnostic): string {
  return `Your code is not at fault, but migrate's own edit here does not compile: ${messageOf(error)}`;
}

function messageOf({ messageText }: TS.Diagnostic): string {
  const text = ts.flattenDiagnosticMessageText(messageText, '\n').split('\n')[0]!;
  return text.length > 240 ? `${text.slice(0, 240)}…` : text;
}
