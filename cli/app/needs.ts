import type TS from 'typescript';
import { ts } from './compiler.js';
import type { References } from './references.js';
import { callOf, wrapped } from './syntax.js';

/** What a handler needs of a value: the fields that it reads or, without `fields`, all of it. */
export interface Need {
  readonly fields?: ReadonlyMap<string, Need>;
  /** Whether it is ready for the value to be missing. */
  readonly isOptional?: boolean;
}

const ALL: Need = {};

/** A parameter that the handler does not use yet is needed as its type says, unless it is destructured. */
export function needOfParameter(parameter: TS.ParameterDeclaration, references: References): Need {
  const need: Need =
    needOfBinding(parameter, references) ??
    (ts.isIdentifier(parameter.name) ? ALL : { fields: new Map() });
  return {
    ...need,
    isOptional: need.isOptional || !!(parameter.questionToken ?? parameter.initializer),
  };
}

function needOfBinding(
  declaration: TS.ParameterDeclaration | TS.VariableDeclaration | TS.BindingElement,
  references: References,
): Need | undefined {
  const { name } = declaration;
  if (ts.isIdentifier(name)) {
    return merged(references.to(declaration).map((use) => needOfUse(use, references)));
  }
  if (!ts.isObjectBindingPattern(name)) return ALL;
  return merged(
    name.elements.map((element) => {
      const key = element.propertyName ?? element.name;
      if (element.dotDotDotToken || !('text' in key)) return ALL;
      const need = needOfBinding(element, references);
      return need && field(key.text, element.initializer ? { ...need, isOptional: true } : need);
    }),
  );
}

function needOfUse(use: TS.Node, references: References): Need | undefined {
  const node = wrapped(use);
  const { parent } = node;
  if (ts.isVariableDeclaration(parent)) return needOfBinding(parent, references);
  if (ts.isPropertyAccessExpression(parent)) {
    const need = callOf(parent) ? ALL : needOfUse(parent, references);
    return need && { ...field(parent.name.text, need), isOptional: !!parent.questionDotToken };
  }
  return isTested(node) ? { fields: new Map(), isOptional: true } : ALL;
}

/** Whether the code only looks if there is a value. */
function isTested(node: TS.Node): boolean {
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

function field(name: string, need: Need): Need {
  return { fields: new Map([[name, need]]) };
}

function merged(needs: readonly (Need | undefined)[]): Need | undefined {
  const known = needs.filter((need) => need !== undefined);
  if (known.length <= 1) return known[0];
  const isOptional = known.some((need) => need.isOptional);
  if (known.some(({ fields }) => !fields)) return { isOptional };
  const names = new Set(known.flatMap(({ fields }) => [...fields!.keys()]));
  const ofField = (name: string): Need => merged(known.map(({ fields }) => fields!.get(name)))!;
  return { fields: new Map([...names].map((name) => [name, ofField(name)])), isOptional };
}
