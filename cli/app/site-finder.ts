import type TS from 'typescript';
import type { LibraryCall } from './call-parser.js';
import { ts } from './compiler.js';
import { type ResolvedName, type NameResolver, textOf } from './name-resolver.js';
import type { ReferenceIndex } from './reference-index.js';
import { callOf, holderOf, lastNameOf, nameOf, outerExpression } from './syntax.js';
import { bindArguments, type ArgumentScope, type ValueResolver } from './value-resolver.js';

/** The maximum number of nested wrapper methods or custom decorators to follow. */
const MAX_WRAPPERS = 3;

/** A place where the app emits or handles an event, directly or through wrappers of its own. */
export interface EventSite extends LibraryCall {
  /**
   * The node to report: the library call itself, or the outermost wrapper call or custom decorator.
   */
  readonly at: TS.Node;
  readonly scope: ArgumentScope;
  /** The event names and patterns that are fully known at this site. */
  readonly names: readonly ResolvedName[];
  /** The event names that are partly or wholly unknown. */
  readonly unresolvedNames: readonly ResolvedName[];
  /** Whether the name comes from a wrapper's parameter, so one library call serves many events. */
  readonly isNameFromWrapper: boolean;
  readonly handler: TS.SignatureDeclaration | undefined;
}

/** Follows each library call up through its callers, to the places that supply the event names. */
export class SiteFinder {
  constructor(
    private readonly references: ReferenceIndex,
    private readonly values: ValueResolver,
    private readonly names: NameResolver,
  ) {}

  sitesOf(call: LibraryCall): EventSite[] {
    return this.followCallers(call, call.call, new Map(), 0, false);
  }

  private followCallers(
    call: LibraryCall,
    at: TS.Node,
    scope: ArgumentScope,
    depth: number,
    isNameFromWrapper: boolean,
  ): EventSite[] {
    const { values } = this;
    values.unboundParameters.clear();
    const listMeans = call.library === 'old' ? 'segments' : 'either';
    const found = this.names.resolveSelector({ node: call.name, scope }, listMeans);
    const wrapper = ts.findAncestor(at, (node): node is TS.SignatureDeclaration =>
      [...values.unboundParameters].some(({ parent }) => parent === node),
    );
    const isUnapplied = call.role === 'decorate' && !ts.isDecorator(outerExpression(at).parent);
    const outer = isUnapplied ? decoratorAround(at) : wrapper;
    const uses = outer && depth < MAX_WRAPPERS ? this.usesOf(outer) : [];
    if (outer && uses.length > 0) {
      return uses.flatMap((use) => {
        const caller = ts.isFunctionLike(outer) ? callOf(use) : undefined;
        const inner = caller
          ? bindArguments(scope, outer as TS.SignatureDeclaration, caller)
          : scope;
        return this.followCallers(
          call,
          caller ?? use,
          inner,
          depth + 1,
          isNameFromWrapper || wrapper !== undefined,
        );
      });
    }
    // An unapplied custom decorator or an uncalled wrapper has no effect, so its names count as
    // unresolved.
    const isUnused = isUnapplied || wrapper !== undefined;
    return [
      {
        ...call,
        at,
        scope,
        names: isUnused ? [] : found.filter((name) => textOf(name) !== undefined),
        unresolvedNames: isUnused ? found : found.filter((name) => textOf(name) === undefined),
        isNameFromWrapper: isNameFromWrapper || wrapper !== undefined,
        args: call.args && values.argumentsOf(call.args, scope),
        handler: this.handlerOf(call, at, scope),
      },
    ];
  }

  /** The uses of a wrapper function, including calls through an interface or base class. */
  private usesOf(outer: TS.Node): TS.Node[] {
    const { references } = this;
    const holder = ts.isVariableDeclaration(outer) ? outer : holderOf(outer);
    if (holder === undefined) return [];
    const inherited = (ts.isClassLike(holder.parent) ? (holder.parent.heritageClauses ?? []) : [])
      .flatMap(({ types }) => types)
      .map((type) => references.checker.getTypeAtLocation(type).getProperty(nameOf(holder) ?? ''))
      .flatMap((symbol) => symbol?.declarations ?? []);
    const uses = [holder, ...inherited].flatMap((each) => references.usesOf(each));
    return [...new Set(uses)].filter((use) => !ts.findAncestor(use, ts.isTypeQueryNode));
  }

  private handlerOf(call: LibraryCall, at: TS.Node, scope: ArgumentScope): EventSite['handler'] {
    if (call.listener) {
      let { node } = this.values.follow({ node: call.listener, scope });
      if (ts.isCallExpression(node) && lastNameOf(node.expression).getText() === 'bind') {
        if (node.arguments.length > 1) return undefined;
        node = (node.expression as TS.PropertyAccessExpression).expression;
      }
      return this.values.functionOf({ node, scope });
    }
    const { parent } = outerExpression(at);
    return ts.isDecorator(parent) && ts.isMethodDeclaration(parent.parent)
      ? parent.parent
      : undefined;
  }
}

/** The custom decorator that contains a call: the outermost named function, or else a variable. */
function decoratorAround(node: TS.Node): TS.Node | undefined {
  let outermost: TS.Node | undefined;
  for (
    let each = node.parent;
    !ts.isSourceFile(each) && !ts.isClassLike(each);
    each = each.parent
  ) {
    if (ts.isFunctionLike(each) && holderOf(each)) outermost = each;
  }
  return outermost ?? ts.findAncestor(node, ts.isVariableDeclaration);
}
