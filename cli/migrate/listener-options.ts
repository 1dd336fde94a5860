import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { literalOf } from '../app/registrations.js';
import type { EventSite } from '../app/site-finder.js';
import { nameOf, innerExpression } from '../app/syntax.js';
import { type TextEdits, styleOf } from './text-edits.js';

const REPLACED_OPTIONS = ['async', 'promisify', 'nextTick', 'objectify', 'prependListener'];
const KEPT_OPTIONS = ['suppressErrors', 'priority'];

/**
 * The object literals that make up a site's listener options, including spread objects. Returns
 * `undefined` if any option cannot be read or translated.
 */
export function optionObjects(
  app: AppModel,
  site: EventSite,
): TS.ObjectLiteralExpression[] | undefined {
  const objects: TS.ObjectLiteralExpression[] = [];
  const read = (given: TS.Expression, outer: EventSite['scope']): boolean => {
    const { node, scope } = app.values.follow({ node: given, scope: outer });
    // A parameter is harmless if no argument was passed, or if its custom decorator is never
    // applied.
    const parameter = ts.isIdentifier(node) && app.references.declarationOf(node);
    if (parameter && ts.isParameter(parameter)) {
      return scope.get(parameter)?.length === 0 || (site.role === 'decorate' && !site.handler);
    }
    if (node.getText() === 'undefined') return true;
    if (!ts.isObjectLiteralExpression(node) || objects.includes(node)) return false;
    objects.push(node);
    return node.properties.every((property) => {
      if (ts.isSpreadAssignment(property)) return read(property.expression, scope);
      const name = nameOf(property) ?? '';
      return REPLACED_OPTIONS.includes(name)
        ? typeof flagOf(property) === 'boolean'
        : KEPT_OPTIONS.includes(name);
    });
  };
  if (site.options && !read(site.options, site.scope)) return undefined;
  // Each object is translated separately, so only one object may hold timing options.
  const timing = objects.filter(({ properties }) =>
    properties.some((each) => REPLACED_OPTIONS.slice(0, 3).includes(nameOf(each) ?? '')),
  );
  const neverRan = isSet(objects, 'nextTick') && isSet(objects, 'promisify');
  return timing.length > 1 || neverRan ? undefined : objects;
}

export function isSet(objects: readonly TS.ObjectLiteralExpression[], name: string): boolean {
  return objects.some(({ properties }) =>
    properties.some((each) => nameOf(each) === name && flagOf(each)),
  );
}

function flagOf(property: TS.Node): unknown {
  return ts.isPropertyAssignment(property)
    ? literalOf(innerExpression(property.initializer))
    : undefined;
}

/** A priority above every explicit priority in the app, which replaces `prependListener`. */
export function topPriority(app: AppModel): number {
  const given = app.sites.map(({ options, scope }) => {
    const member = options && app.values.member({ node: options, scope }, 'priority');
    return Number(member && app.values.follow(member).node.getText()) || 0;
  });
  return given.reduce((one, other) => Math.max(one, other), 0) + 1;
}

export function translateOptions(
  object: TS.ObjectLiteralExpression,
  priority: number,
  edits: TextEdits,
): void {
  const isInCall = ts.isCallExpression(object.parent) || ts.isAssertionExpression(object.parent);
  const task = styleOf(object.getSourceFile()).literal('task') + (isInCall ? '' : ' as const');
  const has = (name: string): boolean => isSet([object], name);
  const timing = ['nextTick', 'async', 'promisify'].find(has);
  const isAllOld =
    object.properties.length > 0 &&
    object.properties.every((each) => REPLACED_OPTIONS.includes(nameOf(each) ?? ''));
  const isOfOnEvent =
    ts.isCallExpression(object.parent) && object.parent.expression.getText() === 'OnEvent';
  if (isAllOld && isOfOnEvent && !timing && !has('prependListener')) return edits.remove(object);
  for (const property of object.properties) {
    const name = nameOf(property) ?? '';
    if (name === timing) edits.replace(property, `defer: ${name === 'nextTick' ? true : task}`);
    else if (name === 'prependListener' && has(name))
      edits.replace(property, `priority: ${priority}`);
    else if (REPLACED_OPTIONS.includes(name) || (name === 'priority' && has('prependListener')))
      edits.remove(property);
  }
}
