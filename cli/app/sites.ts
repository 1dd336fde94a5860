import type TS from 'typescript';
import type { LibraryCall } from './calls.js';
import { ts } from './compiler.js';
import { type Name, type Names, textOf } from './names.js';
import type { References } from './references.js';
import { callOf, holderOf, lastNameOf, nameOf, wrapped } from './syntax.js';
import { bind, type Scope, type Values } from './values.js';

/** How many wrapper methods or custom decorators may stand between a site and the library. */
const MAX_WRAPPERS = 3;

/** A place where the app emits or handles an event, directly or through wrappers of its own. */
export interface Site extends LibraryCall {
  /** The call or decorator of which a reader would say that it does so. */
  readonly at: TS.Node;
  readonly scope: Scope;
  /** The names and patterns that it is known to have. */
  readonly names: readonly Name[];
  /** Those of which only a part, or nothing, can be read. */
  readonly unread: readonly Name[];
  /** Whether its name is the argument of a wrapper, so that the library's call serves many events. */
  readonly isShared: boolean;
  readonly handler: TS.SignatureDeclaration | undefined;
}

/** Follows each call of the library outward, to the places that give it its names. */
export class Sites {
  constructor(
    private readonly references: References,
    private readonly values: Values,
    private readonly names: Names,
  ) {}

  of(call: LibraryCall): Site[] {
    return this.from(call, call.call, new Map(), 0, false);
  }

  private from(
    call: LibraryCall,
    at: TS.Node,
    scope: Scope,
    depth: number,
    isShared: boolean,
  ): Site[] {
    const { values } = this;
    values.unbound.clear();
    const listMeans = call.library === 'old' ? 'segments' : 'either';
    const found = this.names.ofSelector({ node: call.name, scope }, listMeans);
    const wrapper = ts.findAncestor(at, (node): node is TS.SignatureDeclaration =>
      [...values.unbound].some(({ parent }) => parent === node),
    );
    const isUnapplied = call.role === 'decorate' && !ts.isDecorator(wrapped(at).parent);
    const outer = isUnapplied ? decoratorAround(at) : wrapper;
    const uses = outer && depth < MAX_WRAPPERS ? this.usesOf(outer) : [];
    if (outer && uses.length > 0) {
      return uses.flatMap((use) => {
        const caller = ts.isFunctionLike(outer) ? callOf(use) : undefined;
        const inner = caller ? bind(scope, outer as TS.SignatureDeclaration, caller) : scope;
        return this.from(call, caller ?? use, inner, depth + 1, isShared || wrapper !== undefined);
      });
    }
    // A custom decorator that is applied nowhere handles nothing, and an idle wrapper names nothing.
    const isIdle = isUnapplied || wrapper !== undefined;
    return [
      {
        ...call,
        at,
        scope,
        names: isIdle ? [] : found.filter((name) => textOf(name) !== undefined),
        unread: isIdle ? found : found.filter((name) => textOf(name) === undefined),
        isShared: isShared || wrapper !== undefined,
        args: call.args && values.argumentsOf(call.args, scope),
        handler: this.handlerOf(call, at, scope),
      },
    ];
  }

  /** Where a function is used, also under the name of an interface or base class that has it. */
  private usesOf(outer: TS.Node): TS.Node[] {
    const { references } = this;
    const holder = ts.isVariableDeclaration(outer) ? outer : holderOf(outer);
    if (holder === undefined) return [];
    const inherited = (ts.isClassLike(holder.parent) ? (holder.parent.heritageClauses ?? []) : [])
      .flatMap(({ types }) => types)
      .map((type) => references.checker.getTypeAtLocation(type).getProperty(nameOf(holder) ?? ''))
      .flatMap((symbol) => symbol?.declarations ?? []);
    const uses = [holder, ...inherited].flatMap((each) => references.to(each));
    return [...new Set(uses)].filter((use) => !ts.findAncestor(use, ts.isTypeQueryNode));
  }

  private handlerOf(call: LibraryCall, at: TS.Node, scope: Scope): Site['handler'] {
    if (call.listener) {
      let { node } = this.values.follow({ node: call.listener, scope });
      if (ts.isCallExpression(node) && lastNameOf(node.expression).getText() === 'bind') {
        if (node.arguments.length > 1) return undefined;
        node = (node.expression as TS.PropertyAccessExpression).expression;
      }
      return this.values.functionOf({ node, scope });
    }
    const { parent } = wrapped(at);
    return ts.isDecorator(parent) && ts.isMethodDeclaration(parent.parent)
      ? parent.parent
      : undefined;
  }
}

/** The custom decorator that a call is part of: the outermost function around it, or a constant. */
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
