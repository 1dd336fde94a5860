import type TS from 'typescript';
import { ts } from './compiler.js';
import type { ReferenceIndex } from './reference-index.js';
import { callOf, outerExpression } from './syntax.js';

/**
 * How a handler uses a value. `fields` lists the fields that the handler reads. If `fields` is
 * absent, the handler needs the whole value.
 */
export interface ValueUsage {
  readonly fields?: ReadonlyMap<string, ValueUsage>;
  /** Whether the handler tolerates a missing value, as with `?.` or a default. */
  readonly isOptional?: boolean;
}

const WHOLE_VALUE: ValueUsage = {};

/**
 * How a handler uses a parameter. An unused parameter counts as needing its whole declared type,
 * but an unused destructuring pattern needs no fields.
 */
export function usageOfParameter(
  parameter: TS.ParameterDeclaration,
  references: ReferenceIndex,
): ValueUsage {
  const usage: ValueUsage =
    usageOfBinding(parameter, references) ??
    (ts.isIdentifier(parameter.name) ? WHOLE_VALUE : { fields: new Map() });
  return {
    ...usage,
    isOptional: usage.isOptional || !!(parameter.questionToken ?? parameter.initializer),
  };
}

function usageOfBinding(
  declaration: TS.ParameterDeclaration | TS.VariableDeclaration | TS.BindingElement,
  references: ReferenceIndex,
): ValueUsage | undefined {
  const { name } = declaration;
  if (ts.isIdentifier(name)) {
    return mergeUsages(references.usesOf(declaration).map((use) => usageAt(use, references)));
  }
  if (!ts.isObjectBindingPattern(name)) return WHOLE_VALUE;
  return mergeUsages(
    name.elements.map((element) => {
      const key = element.propertyName ?? element.name;
      if (element.dotDotDotToken || !('text' in key)) return WHOLE_VALUE;
      const usage = usageOfBinding(element, references);
      return (
        usage && fieldUsage(key.text, element.initializer ? { ...usage, isOptional: true } : usage)
      );
    }),
  );
}

function usageAt(use: TS.Node, references: ReferenceIndex): ValueUsage | undefined {
  const node = outerExpression(use);
  const { parent } = node;
  if (ts.isVariableDeclaration(parent)) return usageOfBinding(parent, references);
  if (ts.isPropertyAccessExpression(parent)) {
    const usage = callOf(parent) ? WHOLE_VALUE : usageAt(parent, references);
    return (
      usage && { ...fieldUsage(parent.name.text, usage), isOptional: !!parent.questionDotToken }
    );
  }
  return isPresenceCheck(node) ? { fields: new Map(), isOptional: true } : WHOLE_VALUE;
}

/** Whether the code only tests for a value, as in `if (x)`, `!x`, `typeof x` or `x ?? y`. */
function isPresenceCheck(node: TS.Node): boolean {
  const { parent } = node;
  const { QuestionQuestionToken, BarBarToken, AmpersandAmpersandToken } = ts.SyntaxKind;
  if (ts.isBinaryExpression(parent)) {
    const operators = [QuestionQuestionToken, BarBarToken, AmpersandAmpersandToken];
    return parent.left === node && operators.includes(parent.operatorToken.kind);
  }
  if (ts.isConditionalExpression(parent)) return parent.condition === node;
  if (ts.isPrefixUnaryExpression(parent)) return parent.operator === ts.SyntaxKind.ExclamationToken;
  return ts.isIfStatement(parent) || ts.isTypeOfExpression(parent);
}

function fieldUsage(name: string, usage: ValueUsage): ValueUsage {
  return { fields: new Map([[name, usage]]) };
}

function mergeUsages(usages: readonly (ValueUsage | undefined)[]): ValueUsage | undefined {
  const known = usages.filter((usage) => usage !== undefined);
  if (known.length <= 1) return known[0];
  const isOptional = known.some((usage) => usage.isOptional);
  if (known.some(({ fields }) => !fields)) return { isOptional };
  const names = new Set(known.flatMap(({ fields }) => [...fields!.keys()]));
  const ofField = (name: string): ValueUsage =>
    mergeUsages(known.map(({ fields }) => fields!.get(name)))!;
  return { fields: new Map([...names].map((name) => [name, ofField(name)])), isOptional };
}
