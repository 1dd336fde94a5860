import type TS from 'typescript';
import { ts } from '../app/compiler.js';
import { textOf } from '../app/name-resolver.js';
import type { EventSite } from '../app/site-finder.js';
import { lastNameOf, outerExpression } from '../app/syntax.js';
import type { SourceNote } from '../findings.js';
import { withProgress } from '../progress.js';
import type { MigrationPlan } from './migration-plan.js';
import { Rewrite } from './rewrite.js';

/** The limit on rounds of compiling and relaxing the plan. Few apps need more than two. */
const MAX_ROUNDS = 12;

/** A compile error that the rewrite introduced, attached to the node in the original source. */
type NewError = SourceNote;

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
    plan.unmigrated.keepResultsTogether();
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
      ...added.map((each) => ({
        node: nodeAt(file, edits.originalPosition(file, each.start ?? 0)),
        message: messageOf(each),
      })),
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
        message: `In the file of events: ${messageOf(error)}`,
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

/**
 * The nodes that a change of a constant's type can break: the declaration, its uses and, for a
 * class property, the subclasses that could override the property.
 */
function usersOf({ app: { references } }: MigrationPlan, declaration: TS.Node): TS.Node[] {
  const subclasses = ts.isClassLike(declaration.parent)
    ? references.subclassesOf(declaration.parent)
    : [];
  return [declaration, ...references.usesOf(declaration), ...subclasses];
}

/** Applies the mildest fallback that changes the plan. Returns whether the plan changed. */
function relaxPlan(plan: MigrationPlan, errors: readonly NewError[]): boolean {
  const moving = plan.migratingSites;
  const cases = errors.map((error) => ({ error, sites: sitesAround(error.node, moving) }));
  // Each fallback is tried on all errors before the next, because one change may fix many errors.
  return [allowUndeclaredEvents, loosenOrCast, widenConstant, silenceInTest, keepOnOldLibrary].some(
    (fallback) => cases.map(({ error, sites }) => fallback(plan, error, sites)).includes(true),
  );
}

function allowUndeclaredEvents(plan: MigrationPlan, { message }: NewError): boolean {
  if (
    plan.isOpen ||
    !/NotAnEventOf|NoEventMatches|EventName|EventSelector|keyof AppEvents|type 'string' is not/.test(
      message,
    )
  )
    return false;
  plan.mustBeOpen = true;
  return true;
}

function loosenOrCast(
  plan: MigrationPlan,
  { node, message }: NewError,
  sites: readonly EventSite[],
): boolean {
  return sites
    .map((site) => {
      if (site.isNameFromWrapper || site.names.length !== 1) return addCast(plan, site);
      const part = textOf(site.names[0]!)!;
      // In a test, cast the name instead of loosening the event's type for the whole app.
      if (plan.app.isInTest(site.call)) return addCast(plan, site);
      const events = plan.app.events.filter(({ name }) => plan.app.selects(site, part, name));
      const conflict = { node, message: `the compiler says: ${message}` };
      return events.map(({ name }) => plan.loosen(name, conflict)).includes(true);
    })
    .includes(true);
}

/** Plans a cast of the site's event name to `string`. Returns false if already planned. */
function addCast({ namesToCast }: MigrationPlan, { name }: EventSite): boolean {
  if (namesToCast.has(name)) return false;
  namesToCast.add(name);
  return true;
}

function widenConstant(
  plan: MigrationPlan,
  { node }: NewError,
  sites: readonly EventSite[],
): boolean {
  const file = node.getSourceFile();
  const statement = ts.findAncestor(node, ts.isStatement) ?? file;
  const isUsedIn = (scope: TS.Node, declaration: TS.Node): boolean =>
    usersOf(plan, declaration).some(
      (use) => use.getSourceFile() === file && use.pos >= scope.pos && use.end <= scope.end,
    );
  // Search the statement and then the whole file, because an earlier variable may have inferred its
  // type from the constant.
  const scopes =
    sites.length > 0 || /EventEmitter2|TypedEventBus/.test(statement.getText())
      ? []
      : [statement, file];
  const { constants } = plan;
  const culprits =
    scopes
      .map((scope) => constants.filter(({ declaration }) => isUsedIn(scope, declaration)))
      .find(({ length }) => length > 0) ?? [];
  for (const { value } of culprits) plan.constantsLeftWide.add(value);
  return culprits.length > 0;
}

function silenceInTest(
  { app, silencedErrors, unmigrated }: MigrationPlan,
  error: NewError,
): boolean {
  // If some files keep EventEmitter2, the error may be a real clash with the bus. Do not hide that.
  const mixesKinds = unmigrated.emitterFiles.size > 0 && error.message.includes('EventEmitter2');
  if (
    !app.isInTest(error.node) ||
    mixesKinds ||
    silencedErrors.some(({ node }) => node === error.node)
  )
    return false;
  silencedErrors.push(error);
  return true;
}

function keepOnOldLibrary(
  { unmigrated, app, imports }: MigrationPlan,
  { node, message }: NewError,
  sites: readonly EventSite[],
): boolean {
  const before = unmigrated.count;
  const reason = `This would not compile with the bus: ${message} Switch it by hand.`;
  for (const site of sites) unmigrated.keepSite(site, reason);
  if (sites.length > 0) return unmigrated.count > before;
  // When an emitter is passed between files, both files must keep EventEmitter2.
  const call = ts.findAncestor(node, ts.isCallOrNewExpression);
  const callee = call && app.references.declarationOf(lastNameOf(call.expression));
  const owner = ts.isPropertyAccessExpression(node.parent)
    ? app.references.declarationOf(lastNameOf(node.parent.expression))
    : undefined;
  for (const file of [node, callee, owner, app.references.declarationOf(node)].map((each) =>
    each?.getSourceFile(),
  )) {
    const hasEmitter = imports.some(
      ({ name, declaration }) => name === 'EventEmitter2' && declaration.parent === file,
    );
    if (hasEmitter && !unmigrated.emitterFiles.has(file!))
      unmigrated.keepEmitter(node, reason, file);
  }
  return unmigrated.count > before;
}

/**
 * The sites that may have caused an error at `node`: the innermost enclosing call or decorator, or
 * else the sites in the same statement.
 */
function sitesAround(node: TS.Node, sites: readonly EventSite[]): EventSite[] {
  const inFile = sites.filter(({ at, call }) =>
    [at, call].some((each) => each.getSourceFile() === node.getSourceFile()),
  );
  for (let each = node; !ts.isSourceFile(each); each = each.parent) {
    const found = inFile.filter(({ at, call }) =>
      [at, call].some(
        (own) => own === each || (outerExpression(own).parent === each && ts.isDecorator(each)),
      ),
    );
    if (found.length > 0) return found;
  }
  const statement = ts.findAncestor(node, ts.isStatement);
  const block = ts.findAncestor(node, ts.isFunctionLike);
  const within = (scope: TS.Node | undefined): EventSite[] =>
    inFile.filter(({ call }) => ts.findAncestor(call, (each) => each === scope));
  // Fall back to waits in the same function, because later statements use a wait's result.
  return (
    [within(statement), within(block).filter(({ role }) => role === 'wait')].find(
      ({ length }) => length > 0,
    ) ?? []
  );
}

function nodeAt(parent: TS.Node, position: number): TS.Node {
  const child = ts.forEachChild(parent, (each) =>
    each.pos <= position && position < each.end ? each : undefined,
  );
  return child ? nodeAt(child, position) : parent;
}

function messageOf({ messageText }: TS.Diagnostic): string {
  const text = ts.flattenDiagnosticMessageText(messageText, '\n').split('\n')[0]!;
  return text.length > 240 ? `${text.slice(0, 240)}…` : text;
}
