// Translates the types with which custom decorators describe their listener options.
import type TS from 'typescript';
import type { AppModel } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import type { EventSite } from '../app/site-finder.js';
import { nameOf } from '../app/syntax.js';
import { isReplaced, readOptions, REPLACED_OPTIONS, TIMING_OPTIONS } from './listener-options.js';
import type { OldImport } from './old-imports.js';
import { type TextEdits, styleOf } from './text-edits.js';

/** The old library's types that a file gets a local definition of, built from the options' type. */
const LOCAL_TYPES = new Map<string, (options: string) => string>([
  ['OnOptions', (options) => options],
  ['OnEventOptions', (options) => options],
  ['OnEventType', () => 'string | symbol'],
  ['OnEventMetadata', (options) => `{ event: string | symbol; options?: ${options} }`],
]);

export function hasLocalType(name: string): boolean {
  return LOCAL_TYPES.has(name);
}

/** Translates the app's own types through which options reach a site. */
export function translateOwnTypes(app: AppModel, site: EventSite, edits: TextEdits): void {
  const members = readOptions(app, site)
    .holders.flatMap((node) =>
      app.checker.getTypeAtLocation(node).getNonNullableType().getProperties(),
    )
    .flatMap(({ declarations = [] }) => declarations)
    .filter(ts.isPropertySignature)
    .filter((member) => isReplaced(member) && app.project.files.includes(member.getSourceFile()));
  for (const member of members) translateMember(member, edits);
}

function translateMember(member: TS.PropertySignature, edits: TextEdits): void {
  const { members } = member.parent;
  const separator = /[;,]?$/.exec(member.getText())![0];
  if (member === members.find((each) => TIMING_OPTIONS.includes(nameOf(each) ?? '')))
    return edits.replace(member, deferMember(member.getSourceFile()) + separator);
  if (nameOf(member) === 'prependListener' && !members.some((each) => nameOf(each) === 'priority'))
    return edits.replace(member, `priority?: number${separator}`);
  edits.splice(member, member.pos, member.end, '');
}

function deferMember(file: TS.SourceFile): string {
  return `defer?: boolean | ${styleOf(file).literal('task')}`;
}

/**
 * Returns the definition that replaces an imported type, and renames the keys that the file picks
 * from the type. An old option stays in the type if a decorator reads the option by name.
 */
export function localTypeFor(
  app: AppModel,
  { name, declaration, uses }: OldImport,
  sites: readonly EventSite[],
  edits: TextEdits,
): string {
  const file = declaration.getSourceFile();
  const keysRead = sites.flatMap((site) => [...readOptions(app, site).keysRead]);
  const kept = REPLACED_OPTIONS.filter((key) => keysRead.includes(key));
  for (const key of uses.flatMap(pickedKeys)) {
    if (!REPLACED_OPTIONS.includes(key.text) || kept.includes(key.text)) continue;
    const successor = key.text === 'prependListener' ? 'priority' : 'defer';
    edits.replace(key, styleOf(file).literal(successor));
  }
  const members = [deferMember(file), 'priority?: number', 'suppressErrors?: boolean'];
  const options = [...members, ...kept.map((key) => `${key}?: boolean`)].join('; ');
  return LOCAL_TYPES.get(name)!(`{ ${options} }`);
}

/** The keys in `Pick<Type, 'a' | 'b'>`, for a use of `Type`. */
function pickedKeys({ parent: { parent: pick } }: TS.Node): TS.StringLiteral[] {
  const isPick = ts.isTypeReferenceNode(pick) && pick.typeName.getText() === 'Pick';
  const keys = isPick ? pick.typeArguments?.[1] : undefined;
  if (keys === undefined) return [];
  return (ts.isUnionTypeNode(keys) ? [...keys.types] : [keys])
    .filter(ts.isLiteralTypeNode)
    .map(({ literal }) => literal)
    .filter(ts.isStringLiteral);
}
