import type TS from 'typescript';
import { ts } from './compiler.js';
import type { PropertyPaths } from './property-paths.js';
import { literalsOf } from './types.js';
import type { ScopedExpression, ValueResolver } from './value-resolver.js';

/**
 * One possible value of an event name expression. A fully known name has a single piece. Otherwise
 * unknown text lies between the `pieces`: `'order.' + id` gives `['order.', '']`.
 */
export interface ResolvedName {
  readonly pieces: readonly string[];
  /** The expression where the name is written, such as the string literal in a constant. */
  readonly origin: TS.Expression;
  readonly isSymbol?: boolean;
  /**
   * The member that was chosen for each part of the name that is only known to have a union or enum
   * type. The app may never use such a name.
   */
  readonly assumptions?: readonly Assumption[];
  /**
   * For each argument of an emit, the types that the argument has together with this name. Known
   * only if both come from a discriminated union, as in `emit(event.topic, event)`.
   */
  readonly argumentTypes?: readonly (readonly TS.Type[] | undefined)[];
}

/** The assumption that an expression of a union type has the value `text`. */
interface Assumption {
  readonly value: ScopedExpression;
  readonly text: string;
}

/**
 * Limits the combinations in a concatenation. A part that would exceed the limit counts as unknown.
 */
const MAX_NAMES = 1000;
const MAX_DEPTH = 20;

export function textOf({ pieces }: ResolvedName): string | undefined {
  return pieces.length === 1 ? pieces[0] : undefined;
}

/** Whether no part of a name is known. */
export function isUnreadable({ pieces }: ResolvedName): boolean {
  return pieces.length > 1 && pieces.join('') === '';
}

/** Whether `text` matches a partly known name. A wholly unknown name matches nothing. */
export function matchesPartialName({ pieces }: ResolvedName, text: string): boolean {
  const escaped = pieces.map((piece) => piece.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'));
  return pieces.join('') !== '' && new RegExp(`^${escaped.join('.*')}$`, 's').test(text);
}

/** Statically evaluates expressions to the event names that they may produce. */
export class NameResolver {
  constructor(
    private readonly values: ValueResolver,
    private readonly paths: PropertyPaths,
    private readonly checker: TS.TypeChecker,
  ) {}

  resolve(value: ScopedExpression, depth = 0): ResolvedName[] {
    const { node, scope } = this.values.follow(value);
    const unknown = [{ pieces: ['', ''], origin: node }];
    if (depth > MAX_DEPTH) return unknown;
    const resolve = (part: TS.Expression): ResolvedName[] =>
      this.resolve({ node: part, scope }, depth + 1);
    const text = (known: string): ResolvedName[] => [{ pieces: [known], origin: node }];
    if (ts.isStringLiteralLike(node) || ts.isNumericLiteral(node)) return text(node.text);
    if (ts.isConditionalExpression(node))
      return [...resolve(node.whenTrue), ...resolve(node.whenFalse)];
    if (ts.isTemplateExpression(node)) {
      const spans = node.templateSpans.flatMap((span) => [
        resolve(span.expression),
        text(span.literal.text),
      ]);
      return concatenations([text(node.head.text), ...spans], node);
    }
    if (ts.isBinaryExpression(node) && node.operatorToken.kind === ts.SyntaxKind.PlusToken) {
      return concatenations([resolve(node.left), resolve(node.right)], node);
    }
    if (ts.isCallExpression(node) && /^Symbol(\.for)?$/.test(node.expression.getText())) {
      const description = node.arguments[0] ? resolve(node.arguments[0]) : text('');
      return concatenations([text('Symbol('), description, text(')')], node).map((name) => ({
        ...name,
        isSymbol: true,
      }));
    }
    const className = this.values.classNamedBy({ node, scope });
    if (className !== undefined) return text(className);
    const texts = this.textsAllowedByType(value);
    if (texts === undefined) return unknown;
    return texts.map((each) => ({
      pieces: [each],
      origin: node,
      assumptions: texts.length > 1 ? [{ value, text: each }] : [],
    }));
  }

  /**
   * The members of the narrowest literal type that a value has on its way to the call. An
   * annotation, a cast or a type guard may each say more than the value's source does.
   */
  private textsAllowedByType(value: ScopedExpression): string[] | undefined {
    const steps = this.values.stepsOf(value);
    return [
      ...steps.map(({ node }) => [this.checker.getTypeAtLocation(node)]),
      this.paths.typesOf(steps.at(-1)!),
    ]
      .map(literalsOf)
      .filter((texts) => texts !== undefined)
      .sort((one, other) => one.length - other.length)[0];
  }

  /**
   * Resolves a selector, which may be an array. The old library reads an array as the segments of
   * one name (`'segments'`), and the bus reads an array as alternative names (`'either'`).
   */
  resolveSelector(value: ScopedExpression, arrayMeaning: 'either' | 'segments'): ResolvedName[] {
    const { node, scope } = this.values.follow(value);
    if (!ts.isArrayLiteralExpression(node)) return this.resolve(value);
    const items = node.elements.map((item) =>
      ts.isSpreadElement(item)
        ? this.resolveSelector({ node: item.expression, scope }, arrayMeaning)
        : this.resolve({ node: item, scope }),
    );
    if (arrayMeaning === 'either') return items.flat();
    const dot = [{ pieces: ['.'], origin: node }];
    return concatenations(
      items.flatMap((item, index) => (index === 0 ? [item] : [dot, item])),
      node,
    );
  }
}

/**
 * The Cartesian product of the parts: every name made by concatenating one choice from each part.
 */
function concatenations(parts: readonly ResolvedName[][], origin: TS.Expression): ResolvedName[] {
  let names: ResolvedName[] = [{ pieces: [''], origin }];
  for (const part of parts) {
    const choices: readonly ResolvedName[] =
      names.length * part.length > MAX_NAMES ? [{ pieces: ['', ''], origin }] : part;
    names = names.flatMap(({ pieces: start, assumptions: earlier = [] }) =>
      choices.map(({ pieces: [first, ...rest], assumptions = [] }) => ({
        pieces: [...start.slice(0, -1), start.at(-1)! + first!, ...rest],
        origin,
        assumptions: [...earlier, ...assumptions],
      })),
    );
  }
  return names;
}
