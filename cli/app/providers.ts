import type TS from 'typescript';
import { ts } from './compiler.js';
import type { ReferenceIndex } from './reference-index.js';
import { callOf, decoratorsOf, holderOf, lastNameOf, nameOf, outerExpression } from './syntax.js';

/** Properties and functions that take a class as a token, or as something else than a provider. */
const TOKEN_PROPERTIES = ['provide', 'exports', 'inject', 'useExisting', 'token'];
const TOKEN_FUNCTIONS = ['Inject', 'get', 'resolve', 'overrideProvider', 'Logger'];

/**
 * Whether any module may provide a class or a subclass of it. It follows each use of the class to
 * where that ends. One that it cannot follow counts as providing, so that no finding is false.
 *
 * @param isRelevantUse Whether a use matters. A testing module does not make a handler run in the app.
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
    // A module is its own provider, and a decorator of the app's may put its class in a list.
    const isListed = decoratorsOf(each).some(
      (decorator) =>
        /\bModule\(/.test(decorator.getText()) ||
        /\.(push|unshift|add|set)\(/.test(references.decoratorSource(decorator)),
    );
    return isListed || (ts.isClassExpression(each) ? reachesModule(each) : isUsed(each));
  }

  /** @param use An expression that gives the class, an instance, or something that holds either. */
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

  /** A static field is not its class, but `list.concat()` and `Type.create()` may give it. */
  function isUsedThrough(access: TS.PropertyAccessExpression): boolean {
    const owner = references.declarationOf(lastNameOf(access.expression));
    const call = callOf(access);
    if (call === undefined && owner && ts.isClassLike(owner)) return false;
    return reachesModule(call ?? access);
  }

  return isClassUsed(type) || isDynamicallyImported(type, references);
}

/** The uses as a whole, as in `Object.values(handlers)`, of each namespace that exports a declaration. */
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

/** Whether an `import()` loads it, whose result is not followed. */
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
