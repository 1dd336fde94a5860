import type TS from 'typescript';
import { ts } from './compiler.js';
import type { ReferenceIndex } from './reference-index.js';
import { callOf, decoratorsOf, holderOf, lastNameOf, nameOf, outerExpression } from './syntax.js';

/** Properties that refer to a class as a token, without providing the class. */
const TOKEN_PROPERTIES = ['provide', 'exports', 'inject', 'useExisting', 'token'];
/** Functions that take a class as a token or a label, without providing the class. */
const TOKEN_FUNCTIONS = ['Inject', 'get', 'resolve', 'overrideProvider', 'Logger'];

/**
 * Whether any module may provide a class or one of its subclasses. Each use of the class is traced
 * through variables, arrays and return values. A use that cannot be traced counts as providing the
 * class, to avoid false positives.
 *
 * @param isRelevantUse Filters the uses. For example, a testing module does not make a handler run
 * in the app.
 */
export function isProvided(
  type: TS.ClassLikeDeclaration,
  references: ReferenceIndex,
  isRelevantUse: (use: TS.Node) => boolean,
): boolean {
  const seen = new Set<TS.Node>();

  function isUsed(declaration: TS.Node): boolean {
    if (seen.has(declaration)) return false;
    seen.add(declaration);
    const uses = [
      ...references.usesOf(declaration),
      ...wholeNamespaceUses(declaration, references),
    ];
    return uses.filter(isRelevantUse).some(reachesModule);
  }

  function isClassUsed(each: TS.ClassLikeDeclaration): boolean {
    // Nest instantiates a module class itself, and a custom decorator may add its class to a
    // provider list.
    const isListed = decoratorsOf(each).some(
      (decorator) =>
        /\bModule\(/.test(decorator.getText()) ||
        /\.(push|unshift|add|set)\(/.test(references.decoratorSource(decorator)),
    );
    return isListed || (ts.isClassExpression(each) ? reachesModule(each) : isUsed(each));
  }

  /**
   * Whether a value may end up in a module's `providers` or `controllers`.
   *
   * @param use An expression for the class, an instance, or a container that holds either.
   */
  function reachesModule(use: TS.Node): boolean {
    const node = outerExpression(use);
    const { parent } = node;
    if (ts.isExpressionWithTypeArguments(parent)) {
      const { parent: subclass, token } = parent.parent as TS.HeritageClause;
      return (
        token === ts.SyntaxKind.ExtendsKeyword && ts.isClassLike(subclass) && isClassUsed(subclass)
      );
    }
    if (ts.isTypeNode(parent) || ts.isQualifiedName(parent)) return false;
    if (ts.isExpressionStatement(parent)) return false;
    if (ts.isPropertyAccessExpression(parent)) return isUsedThrough(parent);
    if (ts.isPropertyAssignment(parent) || ts.isShorthandPropertyAssignment(parent)) {
      const key = nameOf(parent) ?? '';
      if (TOKEN_PROPERTIES.includes(key)) return false;
      return key === 'providers' || key === 'controllers' || reachesModule(parent.parent);
    }
    if (ts.isVariableDeclaration(parent)) return !ts.isIdentifier(parent.name) || isUsed(parent);
    if (ts.isReturnStatement(parent) || (ts.isArrowFunction(parent) && parent.body === node)) {
      const callee = ts.findAncestor(parent, ts.isFunctionLike)!;
      return ts.isExpression(callee) ? reachesModule(callee) : isUsed(holderOf(callee) ?? callee);
    }
    if (ts.isCallExpression(parent) || ts.isNewExpression(parent)) {
      const callee = lastNameOf(parent.expression).getText();
      if (parent.expression === node || callee === 'forwardRef') return reachesModule(parent);
      return !TOKEN_FUNCTIONS.includes(callee);
    }
    if (ts.isBinaryExpression(parent)) {
      return parent.operatorToken.kind !== ts.SyntaxKind.InstanceOfKeyword;
    }
    if (ts.isSpreadAssignment(parent)) return reachesModule(parent.parent);
    const passesOn =
      ts.isArrayLiteralExpression(parent) ||
      ts.isSpreadElement(parent) ||
      ts.isConditionalExpression(parent) ||
      ts.isAwaitExpression(parent);
    return passesOn ? reachesModule(parent) : true;
  }

  /**
   * Reading a static field does not pass the class on, but a call such as `list.concat()` or
   * `Type.create()` may.
   */
  function isUsedThrough(access: TS.PropertyAccessExpression): boolean {
    const owner = references.declarationOf(lastNameOf(access.expression));
    const call = callOf(access);
    if (call === undefined && owner && ts.isClassLike(owner)) return false;
    return reachesModule(call ?? access);
  }

  return isClassUsed(type) || isDynamicallyImported(type, references);
}

/**
 * Finds where a namespace import that exports `declaration` is used as a whole, as in
 * `Object.values(handlers)`.
 */
function wholeNamespaceUses(declaration: TS.Node, references: ReferenceIndex): TS.Node[] {
  return references.specifiers.flatMap((specifier) => {
    const clause = (specifier.parent as TS.ImportDeclaration).importClause?.namedBindings;
    if (!clause || !ts.isNamespaceImport(clause) || !exports(specifier, declaration, references)) {
      return [];
    }
    return references
      .identifiersNamed(clause.name.text)
      .filter((use) => use !== clause.name && use.getSourceFile() === clause.getSourceFile())
      .filter(({ parent }) => !ts.isPropertyAccessExpression(parent));
  });
}

/** Whether a dynamic `import()` loads a module that exports the class. The result is not traced. */
function isDynamicallyImported(type: TS.Node, references: ReferenceIndex): boolean {
  return references.calls.some(
    ({ expression, arguments: [specifier] }) =>
      expression.kind === ts.SyntaxKind.ImportKeyword &&
      !!specifier &&
      exports(specifier, type, references),
  );
}

function exports(specifier: TS.Node, declaration: TS.Node, references: ReferenceIndex): boolean {
  const module = references.symbolOf(specifier);
  if (!module || module.valueDeclaration?.getSourceFile().isDeclarationFile) return false;
  return references.checker
    .getExportsOfModule(module)
    .some((symbol) => references.resolveAlias(symbol).valueDeclaration === declaration);
}
