import type TS from 'typescript';
import { ts } from './compiler.js';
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
}

/**
 * Limits the combinations in a concatenation. A part that would exceed the limit counts as unknown.
 */
const MAX_NAMES = 1000;
const MAX_DEPTH = 20;

export function textOf({ pieces }: ResolvedName): string | undefined {
  return pieces.length === 1 ? pieces[0] : undefined;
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
    const type = this.checker.getTypeAtLocation(node);
    const members = type.isUnion() ? type.types : [type];
    return members.every((member) => member.isStringLiteral())
      ? members.flatMap((member) => text(member.value))
      : unknown;
  }

  /**
   * Resolves a selector, which may be an array. The old library reads an array as the segments of
   * one name (`'segments'`), and the bus reads an array as alternative names (`'either'`).
   */
  resolveSelector(value: ScopedExpression, arrayMeaning: 'either' | 'segments'): ResolvedName[] {
    const { node, scope } = this.values.follow(value);
    if (!ts.isArrayLiteralExpression(node)) return this.resolve({ node, scope });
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
  let rows: (readonly string[])[] = [['']];
  for (const part of parts) {
    const choices = rows.length * part.length > MAX_NAMES ? [{ pieces: ['', ''] }] : part;
    rows = rows.flatMap((row) =>
      choices.map(({ pieces: [first, ...rest] }) => [
        ...row.slice(0, -1),
        row.at(-1)! + first!,
        ...rest,
      ]),
    );
  }
  return rows.map((pieces) => ({ pieces, origin }));
}
