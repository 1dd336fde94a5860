import type TS from 'typescript';
import type { LibraryCall } from './call-parser.js';
import { ts } from './compiler.js';
import { type ResolvedName, type NameResolver, textOf } from './name-resolver.js';
import type { PropertyPaths } from './property-paths.js';
import type { ReferenceIndex } from './reference-index.js';
import {
  callOf,
  holderOf,
  innerExpression,
  lastNameOf,
  nameOf,
  outerExpression,
} from './syntax.js';
import { membersOf } from './types.js';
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
  /** The names that are partly or wholly unknown, and the members of a name's union type. */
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
    private readonly paths: PropertyPaths,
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
    const args = call.args && values.argumentsOf(call.args, scope);
    const names = found.map((name) => this.withArgumentTypes(name, call.name, args ?? [], scope));
    const isResolved = (name: ResolvedName): boolean =>
      textOf(name) !== undefined &&
      (name.argumentTypes !== undefined || (!isUnused && !name.assumptions?.length));
    return [
      {
        ...call,
        at,
        scope,
        names: names.filter(isResolved),
        unresolvedNames: names.filter((name) => !isResolved(name)),
        isNameFromWrapper: isNameFromWrapper || wrapper !== undefined,
        args,
        handler: this.handlerOf(call, at, scope),
      },
    ];
  }

  /** Pairs a name that is the tag of a discriminated union with that union member's payload. */
  private withArgumentTypes(
    name: ResolvedName,
    written: TS.Expression,
    args: readonly TS.Expression[],
    scope: ArgumentScope,
  ): ResolvedName {
    const wholeText = textOf(name);
    if (wholeText === undefined || (name.assumptions?.length ?? 0) > 1) return name;
    const { value, text } = name.assumptions?.[0] ?? {
      value: { node: written, scope },
      text: wholeText,
    };
    const argumentTypes = args.map(innerExpression).map((node) => {
      const isUnion = membersOf(this.references.checker.getTypeAtLocation(node)).length > 1;
      return isUnion ? this.paths.narrow({ node, scope }, value, text) : undefined;
    });
    return argumentTypes.some(Boolean) ? { ...name, argumentTypes } : name;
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

/**
 * The types that an emit's argument has when the emit's name is `name`, or `undefined` if the
 * argument's own type is all that is known.
 */
export function pairedTypesOf(
  emit: EventSite,
  name: string | undefined,
  index: number,
): readonly TS.Type[] | undefined {
  return emit.names.find((each) => textOf(each) === name)?.argumentTypes?.[index];
}
