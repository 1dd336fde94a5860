import type TS from 'typescript';
import { coversAny } from '../lib/core/shared.js';
import { escapeLabel } from '../lib/testing/mermaid.js';
import type { App, AppEvent } from './app/app.js';
import { ts } from './app/compiler.js';
import { isVague, Payloads } from './app/payloads.js';
import type { Site } from './app/sites.js';
import { ownerOf, type Place, placeOf } from './app/syntax.js';
import { counted, printable, quote } from './text.js';

type Owned = Place & { readonly owner: string };

interface Listing {
  readonly events: { name: string; payload: string; emitters: Owned[]; handlers: Owned[] }[];
  readonly unresolved: Owned[];
}

export function list(
  app: App,
  { json, mermaid }: { json?: boolean; mermaid?: boolean },
  selector = '**',
): { output: string } {
  const owned = ({ at }: Site): Owned => ({ ...placeOf(at), owner: ownerOf(at) });
  const listing: Listing = {
    events: app.events
      .filter(({ name }) => coversAny([selector], name))
      .map((event) => ({
        name: event.name,
        payload: payloadOf(app, event),
        emitters: event.emitters.map(owned),
        handlers: event.handlers.map(owned),
      })),
    unresolved: app.sites.filter(({ unread }) => unread.length > 0).map(owned),
  };
  if (json) return { output: `${JSON.stringify(listing, null, 2)}\n` };
  return { output: `${mermaid ? asMermaid(listing) : asText(listing)}\n` };
}

/** As `AppEvents` declares it, or else as its emits give it, or else as its handlers take it. */
function payloadOf(app: App, { declared, emitters, handlers }: AppEvent): string {
  const { checker } = app;
  const show = (type: TS.Type): string =>
    checker.typeToString(type, undefined, ts.TypeFormatFlags.NoTruncation);
  if (declared) return show(checker.getTypeOfSymbol(declared));
  const typesOf = (nodes: readonly TS.Node[]): TS.Type[] =>
    nodes.map((node) => checker.getBaseTypeOfLiteralType(checker.getTypeAtLocation(node)));
  const payloads = new Payloads(app);
  const given = emitters.flatMap(({ args }) => (args ? [typesOf(args)] : []));
  const taken = handlers.map((site) => typesOf(payloads.parametersOf(site) ?? []));
  const tells = (types: TS.Type[]): boolean => !types.some(isVague);
  const lists = [
    given.filter(tells),
    taken.filter((types) => types.length > 0 && tells(types)),
    given,
  ];
  const texts = lists
    .find(({ length }) => length > 0)
    ?.map((types) => {
      const [first = 'void', ...rest] = types.map(show);
      return rest.length === 0 ? first : `[${[first, ...rest].join(', ')}]`;
    });
  return [...new Set(texts ?? ['unknown'])].join(' | ');
}

function asText({ events, unresolved }: Listing): string {
  const line = (label: string) => (place: Owned) =>
    printable(`  ${label}${place.owner}  ${place.file}:${place.line}`);
  const blocks = events.map(({ name, payload, emitters, handlers }) => [
    `${quote(name)}: ${printable(payload)}`,
    ...(emitters.length > 0 ? emitters.map(line('emitted by ')) : ['  no known emit']),
    ...(handlers.length > 0 ? handlers.map(line('handled by ')) : ['  no handlers']),
  ]);
  if (unresolved.length > 0) {
    blocks.push([
      'Unresolved, as the name cannot be read from the source:',
      ...unresolved.map(line('')),
    ]);
  }
  blocks.push([`${counted(events.length, 'event')}, ${unresolved.length} unresolved.`]);
  return blocks.map((lines) => lines.join('\n')).join('\n\n');
}

function asMermaid({ events }: Listing): string {
  const lines = new Set(['flowchart LR']);
  const ids = new Map<string, string>();
  const nodeOf = ({ file, owner }: Owned): string => {
    const id = ids.get(`${file}\0${owner}`) ?? `h${ids.size}`;
    ids.set(`${file}\0${owner}`, id);
    lines.add(`${id}["${escapeLabel(owner)}"]`);
    return id;
  };
  for (const [index, { name, emitters, handlers }] of events.entries()) {
    lines.add(`e${index}(["${escapeLabel(name)}"])`);
    for (const emitter of emitters) lines.add(`${nodeOf(emitter)} --> e${index}`);
    for (const handler of handlers) lines.add(`e${index} --> ${nodeOf(handler)}`);
  }
  return [...lines].join('\n  ');
}
