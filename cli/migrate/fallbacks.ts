// The ways to relax a migration plan when the rewritten app does not compile.
import type TS from 'typescript';
import { ts } from '../app/compiler.js';
import { textOf } from '../app/name-resolver.js';
import type { EventSite } from '../app/site-finder.js';
import { holderOf, isWithin, lastNameOf, outerExpression } from '../app/syntax.js';
import type { SourceNote } from '../findings.js';
import type { MigrationPlan } from './migration-plan.js';
import { givesArray, usesResult } from './result-use.js';

/** A compile error that the rewrite introduced, attached to the node in the original source. */
export interface NewError extends SourceNote {
  /** Whether the rewrite itself is faulty, as opposed to the app's code not fitting the bus. */
  readonly isOwnFault?: boolean;
}

/**
 * The nodes that a change of a constant's type can break: the declaration, its uses and, for a
 * class property, the subclasses that could override the property.
 */
export function usersOf({ app: { references } }: MigrationPlan, declaration: TS.Node): TS.Node[] {
  const subclasses = ts.isClassLike(declaration.parent)
    ? references.subclassesOf(declaration.parent)
    : [];
  return [declaration, ...references.usesOf(declaration), ...subclasses];
}

/** Applies the mildest fallback that changes the plan. Returns whether the plan changed. */
export function relaxPlan(plan: MigrationPlan, errors: readonly NewError[]): boolean {
  const moving = plan.migratingSites;
  const cases = errors.map((error) => ({ error, sites: sitesAround(error.node, moving) }));
  // Each fallback is tried on all errors before the next, because one change may fix many errors.
  const fallbacks = [
    allowUndeclaredEvents,
    castResult,
    castOptions,
    loosenOrCast,
    widenConstant,
    silenceInTest,
    keepOnOldLibrary,
  ];
  return fallbacks.some((fallback) =>
    cases.map(({ error, sites }) => fallback(plan, error, sites)).includes(true),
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

/** Restores the old result type of each call whose result may have reached the error. */
function castResult(plan: MigrationPlan, { node, isOwnFault }: NewError): boolean {
  const reachesError = (source: TS.Node): boolean => {
    const owner = ts.findAncestor(source, ts.isFunctionLike);
    return isWithin(node, owner ? (holderOf(owner) ?? owner) : source.getSourceFile());
  };
  const sites = plan.migratingSites.filter(givesArray);
  // An error in the arguments of a call has nothing to do with results.
  const isInArguments = sites.some(({ call }) =>
    call.arguments.some((each) => isWithin(node, each)),
  );
  if (isOwnFault || isInArguments) return false;
  const calls = sites
    .filter((site) => [site.call, site.at].some(reachesError))
    .filter(({ method, call }) => usesResult({ method, call }))
    .map(({ call }) => call);
  return calls.map((call) => addNew(plan.resultsToCast, call)).includes(true);
}

/** Casts options that pass through a wrapper. Every value of the options is already translated. */
function castOptions(
  plan: MigrationPlan,
  { node }: NewError,
  sites: readonly EventSite[],
): boolean {
  return sites
    .filter(({ role, at, call }) => role === 'decorate' && at !== call)
    .flatMap(({ options }) => (options && isWithin(node, options) ? [options] : []))
    .map((options) => addNew(plan.optionsToCast, options))
    .includes(true);
}

function loosenOrCast(
  plan: MigrationPlan,
  { node, message, isOwnFault }: NewError,
  sites: readonly EventSite[],
): boolean {
  if (isOwnFault) return false;
  return sites
    .map((site) => {
      // The compiler sees only the name's type, so a union is ambiguous even if the value is known.
      const hasUnionType = plan.app.checker.getTypeAtLocation(site.name).isUnion();
      const isAmbiguous = site.isNameFromWrapper || site.names.length !== 1 || hasUnionType;
      if (isAmbiguous) return addCast(plan, site);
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
  return addNew(namesToCast, name);
}

/** Adds a node to a set. Returns false if the set already has the node. */
function addNew(set: Set<TS.Node>, node: TS.Node): boolean {
  if (set.has(node)) return false;
  set.add(node);
  return true;
}

function widenConstant(
  plan: MigrationPlan,
  { node, isOwnFault }: NewError,
  sites: readonly EventSite[],
): boolean {
  if (isOwnFault) return false;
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
    error.isOwnFault ||
    mixesKinds ||
    silencedErrors.some(({ node }) => node === error.node)
  )
    return false;
  silencedErrors.push(error);
  return true;
}

function keepOnOldLibrary(
  { unmigrated, app, imports }: MigrationPlan,
  { node, message, isOwnFault }: NewError,
  sites: readonly EventSite[],
): boolean {
  const before = unmigrated.count;
  const reason = `${isOwnFault ? '' : 'This would not compile with the bus: '}${message} Switch it by hand.`;
  for (const site of sites) unmigrated.keepSite(site, reason, node);
  if (sites.length > 0) return unmigrated.count > before;
  // When an emitter is passed between files, both files must keep EventEmitter2.
  const call = ts.findAncestor(node, ts.isCallOrNewExpression);
  const callee = call && app.references.declarationOf(lastNameOf(call.expression));
  const owner = ts.isPropertyAccessExpression(node.parent)
    ? app.references.declarationOf(lastNameOf(node.parent.expression))
    : undefined;
  const files = [node, callee, owner, app.references.declarationOf(node)].flatMap(
    (each) => each?.getSourceFile() ?? [],
  );
  const kept = files.find((file) => unmigrated.emitterFiles.has(file));
  for (const file of files) {
    const hasEmitter = imports.some(
      ({ name, declaration }) => name === 'EventEmitter2' && declaration.parent === file,
    );
    if (!hasEmitter || unmigrated.emitterFiles.has(file)) continue;
    if (kept) unmigrated.keepEmitterWith(file, kept);
    else unmigrated.keepEmitter(node, reason, file);
  }
  if (unmigrated.count > before) return true;
  // What remains may be an error in the signature of a custom decorator.
  for (const site of app.sites) {
    const isInFile = site.role === 'decorate' && site.call.getSourceFile() === node.getSourceFile();
    if (isInFile && site.at !== site.call && unmigrated.migrates(site))
      unmigrated.keepSite(site, reason, node);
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
    inFile.filter(({ call }) => isWithin(call, scope));
  // Fall back to waits in the same function, because later statements use a wait's result.
  return (
    [within(statement), within(block).filter(({ role }) => role === 'wait')].find(
      ({ length }) => length > 0,
    ) ?? []
  );
}
