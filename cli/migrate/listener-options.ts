// Translates the listener options of the old library.
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { literalOf } from '../app/registrations.js';
import type { EventSite } from '../app/site-finder.js';
import { nameOf, innerExpression } from '../app/syntax.js';
import { quote } from '../text.js';
import { OptionReader, valueOf, type WrittenOption } from './option-reader.js';
import { type TextEdits, styleOf } from './text-edits.js';

/** The options that become `defer`. If several are set, the first in this list decides. */
export const TIMING_OPTIONS = ['nextTick', 'async', 'promisify'];
export const REPLACED_OPTIONS = [...TIMING_OPTIONS, 'objectify', 'prependListener'];
const KEPT_OPTIONS = ['suppressErrors', 'priority'];

export const UNCERTAIN_OPTIONS =
  'These options cannot be translated with certainty. Write them out, each as true or false.';

/** A reason why code cannot migrate, at the line that has to change. */
export interface Obstacle {
  readonly node: TS.Node;
  readonly reason: string;
}

export function readOptions(
  app: AppModel,
  { options, scope, role, handler }: EventSite,
): OptionReader {
  const reader = new OptionReader(app, role === 'decorate' && !handler);
  if (options) reader.read({ node: options, scope });
  return reader;
}

/** The properties of all the objects that make up a site's listener options, in merge order. */
export function writtenOptionsOf(app: AppModel, site: EventSite): WrittenOption[] | undefined {
  const { options, unreadable } = readOptions(app, site);
  return unreadable ? undefined : options;
}

/** Whether the option `name` is true once all the options are merged. */
export function isSet(options: readonly WrittenOption[], name: string): boolean {
  return options.findLast((each) => each.name === name)?.isOn ?? false;
}

export function obstacleInOptions(app: AppModel, site: EventSite): Obstacle | undefined {
  const { options, unreadable, propertiesRead } = readOptions(app, site);
  const untranslatable = options.find(({ name, property, isOn }) =>
    REPLACED_OPTIONS.includes(name)
      ? isOn === undefined || propertiesRead.has(property)
      : !KEPT_OPTIONS.includes(name),
  );
  if (untranslatable?.name && !isReplaced(untranslatable.property)) {
    return {
      node: untranslatable.property,
      reason: `The old library ignored the option ${quote(untranslatable.name)}, and the bus does not. Keep it out of the listener's options.`,
    };
  }
  const node = unreadable ?? untranslatable?.property;
  if (node) return { node, reason: UNCERTAIN_OPTIONS };
  if (isSet(options, 'nextTick') && isSet(options, 'promisify')) {
    return {
      node: options.findLast(({ name }) => name === 'nextTick')!.property,
      reason:
        'With both "nextTick" and "promisify", the old library never called this. Remove one of them, or the handler.',
    };
  }
  const clash = timingClash(options, site) ?? priorityClash(options);
  return (
    clash && {
      node: clash.property,
      reason: `"${clash.name}" is merged with another option, and the bus has one option for both. Give only one of the two.`,
    }
  );
}

/**
 * Each object is translated by itself, and several old options become `defer`. Returns the option
 * to blame if the merged translations would not run the listener at the same time as before.
 */
function timingClash(
  options: readonly WrittenOption[],
  site: EventSite,
): WrittenOption | undefined {
  const timings = options.filter(({ name }) => TIMING_OPTIONS.includes(name));
  const translated = timings.findLast(
    ({ property }) => property === timingPropertyOf(objectOf(property), site),
  );
  const deferOf = (name: string | undefined): unknown => name && name === 'nextTick';
  const before = deferOf(TIMING_OPTIONS.find((name) => isSet(options, name)));
  const after = deferOf(translated?.isOn ? translated.name : undefined);
  return before === after ? undefined : timings.at(-1);
}

function objectOf(property: TS.ObjectLiteralElementLike): TS.ObjectLiteralExpression {
  return property.parent as TS.ObjectLiteralExpression;
}

/** The same check as `timingClash`, for `prependListener` and `priority`. */
function priorityClash(options: readonly WrittenOption[]): WrittenOption | undefined {
  const translated = options.findLast(({ name, property }) =>
    name === 'priority'
      ? !prependsIn(objectOf(property))
      : property === prependsIn(objectOf(property)),
  );
  const isPrepended = translated?.name === 'prependListener' && translated.isOn === true;
  const losesPriority =
    translated?.name === 'prependListener' &&
    !isPrepended &&
    options.some(({ name }) => name === 'priority');
  return isPrepended === isSet(options, 'prependListener') && !losesPriority
    ? undefined
    : options.findLast(({ name }) => name === 'prependListener');
}

/** The literal value of a property, or `undefined` if the value is computed. */
function flagOf(property: TS.Node): unknown {
  const value = valueOf(property);
  return value && literalOf(innerExpression(value));
}

/** The object's `prependListener`, unless that option is absent or literally false. */
function prependsIn({ properties }: TS.ObjectLiteralExpression): TS.Node | undefined {
  return properties.find((each) => nameOf(each) === 'prependListener' && flagOf(each) !== false);
}

/**
 * The property of an object that becomes `defer`. A false option is kept only where the option may
 * override another object's option.
 */
function timingPropertyOf(
  { properties, parent }: TS.ObjectLiteralExpression,
  { call }: EventSite,
): TS.Node | undefined {
  const timings = TIMING_OPTIONS.flatMap((name) =>
    properties.filter((each) => nameOf(each) === name),
  );
  const mayOverride = parent !== call || properties.some(ts.isSpreadAssignment);
  return timings.find((each) => flagOf(each) !== false) ?? (mayOverride ? timings[0] : undefined);
}

/** A priority above every explicit priority in the app, which replaces `prependListener`. */
export function topPriority(app: AppModel): number {
  const given = app.sites.map(({ options, scope }) => {
    const member = options && app.values.member({ node: options, scope }, 'priority');
    return Number(member && app.values.follow(member).node.getText()) || 0;
  });
  return given.reduce((one, other) => Math.max(one, other), 0) + 1;
}

/** The object literals that translating a site's options changes. */
export function objectsToTranslate(app: AppModel, site: EventSite): TS.ObjectLiteralExpression[] {
  return readOptions(app, site)
    .holders.filter(ts.isObjectLiteralExpression)
    .filter(({ properties }) => properties.some(isReplaced));
}

export function isReplaced(member: TS.Node): boolean {
  return REPLACED_OPTIONS.includes(nameOf(member) ?? '');
}

export function translateOptions(
  app: AppModel,
  site: EventSite,
  priority: number,
  edits: TextEdits,
): void {
  for (const object of objectsToTranslate(app, site))
    translateObject(app, object, site, priority, edits);
}

function translateObject(
  { checker, references }: AppModel,
  object: TS.ObjectLiteralExpression,
  site: EventSite,
  priority: number,
  edits: TextEdits,
): void {
  const keepsLiteral =
    ts.isAssertionExpression(object.parent) || checker.getContextualType(object) !== undefined;
  // With `typeof DEFAULTS`, the object's type must also allow the values that callers pass.
  const definesType =
    ts.isVariableDeclaration(object.parent) &&
    references.usesOf(object.parent).some((use) => ts.findAncestor(use, ts.isTypeQueryNode));
  const literal = styleOf(object.getSourceFile()).literal('task');
  const cast = definesType ? ` as boolean | ${literal}` : ' as const';
  const task = keepsLiteral ? literal : literal + cast;
  const timing = timingPropertyOf(object, site);
  const prepend = prependsIn(object);
  const isOfOnEvent = object.parent === site.call && site.role === 'decorate';
  if (isOfOnEvent && object.properties.every(isReplaced) && !timing && !prepend)
    return edits.remove(object);
  for (const property of object.properties) {
    const name = nameOf(property);
    if (property === timing)
      edits.replace(property, `defer: ${choice(property, name === 'nextTick' || task, false)}`);
    else if (property === prepend)
      edits.replace(property, `priority: ${choice(property, priority, 0)}`);
    else if (isReplaced(property) || (name === 'priority' && prepend)) edits.remove(property);
  }
}

/** A value to write into the source, or its code. */
type OptionCode = string | number | boolean;

/** The code for `whenOn` or `whenOff`, as the value of a boolean property selects. */
function choice(property: TS.Node, whenOn: OptionCode, whenOff: OptionCode): string {
  const flag = flagOf(property);
  const [on, off] = [whenOn, whenOff].map(String) as [string, string];
  if (flag !== undefined) return flag ? on : off;
  const value = valueOf(property)!;
  const condition = ts.isLeftHandSideExpression(value) ? value.getText() : `(${value.getText()})`;
  return `${condition} ? ${on} : ${off}`;
}
