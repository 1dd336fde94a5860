import type TS from 'typescript';
import { coversAny } from '../lib/core/shared.js';
import { escapeLabel } from '../lib/testing/mermaid.js';
import type { AppModel, AppEvent } from './app/app-model.js';
import { ts } from './app/compiler.js';
import { PayloadChecker } from './app/payload-checker.js';
import { type EventSite, pairedTypesOf } from './app/site-finder.js';
import { ownerOf, type SourceLocation, locationOf } from './app/syntax.js';
import { isOpaqueType } from './app/types.js';
import { pluralize, escapeControlChars, quote } from './text.js';

type OwnedLocation = SourceLocation & { readonly owner: string };

interface Listing {
  readonly events: {
    name: string;
    payload: string;
    emitters: OwnedLocation[];
    handlers: OwnedLocation[];
  }[];
  readonly unresolved: OwnedLocation[];
}

export function list(
  app: AppModel,
  { json, mermaid }: { json?: boolean; mermaid?: boolean },
  selector = '**',
): { output: string } {
  const locate = ({ at }: EventSite): OwnedLocation => ({ ...locationOf(at), owner: ownerOf(at) });
  const listing: Listing = {
    events: app.events
      .filter(({ name }) => coversAny([selector], name))
      .map((event) => ({
        name: event.name,
        payload: payloadOf(app, event),
        emitters: event.emitters.map(locate),
        handlers: event.handlers.map(locate),
      })),
    unresolved: app.sites.filter(({ unresolvedNames }) => unresolvedNames.length > 0).map(locate),
  };
  if (json) return { output: `${JSON.stringify(listing, null, 2)}\n` };
  return { output: `${mermaid ? asMermaid(listing) : asText(listing)}\n` };
}

/**
 * The payload type to print for an event. The declaration in `AppEvents` is preferred, then the
 * types of the emitted arguments, then the types of the handlers' parameters.
 */
function payloadOf(app: AppModel, { name, declared, emitters, handlers }: AppEvent): string {
  const { checker } = app;
  const show = (type: TS.Type): string =>
    checker.typeToString(type, undefined, ts.TypeFormatFlags.NoTruncation);
  if (declared) return show(checker.getTypeOfSymbol(declared));
  const typesOf = (nodes: readonly TS.Node[]): TS.Type[] =>
    nodes.map((node) => checker.getBaseTypeOfLiteralType(checker.getTypeAtLocation(node)));
  const payloads = new PayloadChecker(app);
  const emittedTypes = emitters.flatMap((site) => {
    if (site.args === undefined) return [];
    // One list of argument types for each union member that goes with the event's name.
    return typesOf(site.args).reduce<TS.Type[][]>(
      (lists, own, index) =>
        lists.flatMap((start) =>
          (pairedTypesOf(site, name, index) ?? [own]).map((type) => [...start, type]),
        ),
      [[]],
    );
  });
  const parameterTypes = handlers.map((site) => typesOf(payloads.parametersOf(site) ?? []));
  const isInformative = (types: TS.Type[]): boolean => !types.some(isOpaqueType);
  const lists = [
    emittedTypes.filter(isInformative),
    parameterTypes.filter((types) => types.length > 0 && isInformative(types)),
    emittedTypes,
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
  const line = (label: string) => (place: OwnedLocation) =>
    escapeControlChars(`  ${label}${place.owner}  ${place.file}:${place.line}`);
  const blocks = events.map(({ name, payload, emitters, handlers }) => [
    `${quote(name)}: ${escapeControlChars(payload)}`,
    ...(emitters.length > 0 ? emitters.map(line('emitted by ')) : ['  no known emit']),
    ...(handlers.length > 0 ? handlers.map(line('handled by ')) : ['  no handlers']),
  ]);
  if (unresolved.length > 0) {
    blocks.push([
      'Unresolved, as the name cannot be read from the source:',
      ...unresolved.map(line('')),
    ]);
  }
  blocks.push([`${pluralize(events.length, 'event')}, ${unresolved.length} unresolved.`]);
  return blocks.map((lines) => lines.join('\n')).join('\n\n');
}

function asMermaid({ events }: Listing): string {
  const lines = new Set(['flowchart LR']);
  const ids = new Map<string, string>();
  const nodeOf = ({ file, owner }: OwnedLocation): string => {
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
