import type TS from 'typescript';
import { ts } from './compiler.js';
import type { ReferenceIndex } from './reference-index.js';
import { callOf, outerExpression } from './syntax.js';

/** What a handler needs of a value: the fields that it reads or, without `fields`, all of it. */
export interface ValueUsage {
  readonly fields?: ReadonlyMap<string, ValueUsage>;
  /** Whether it is ready for the value to be missing. */
  readonly isOptional?: boolean;
}

const WHOLE_VALUE: ValueUsage = {};

/** A parameter that the handler does not use yet is needed as its type says, unless it is destructured. */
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

/** Whether the code only looks if there is a value. */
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
