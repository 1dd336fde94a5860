import type TS from 'typescript';
import type { App, AppEvent } from '../app/app.js';
import { ts } from '../app/compiler.js';
import { isNothing, isOptional, isVague, Payloads } from '../app/payloads.js';
import type { Site } from '../app/sites.js';
import { ownerOf, shownPlace } from '../app/syntax.js';
import type { Remark } from '../findings.js';
import { usesResult } from './result-use.js';

/** One argument of an event: any of `types`, or anything if there is none. */
export interface Slot {
  readonly types: readonly TS.Type[];
  readonly isOptional: boolean;
}

/** An event's entry in `AppEvents`, or why its sides allow none. */
export type Entry =
  { readonly slots: readonly Slot[]; readonly hasResult: boolean } | { readonly conflict: Remark };

/** Finds for each event the types that all its emits and handlers agree on. */
export class Entries {
  private readonly payloads: Payloads;

  constructor(private readonly app: App) {
    this.payloads = new Payloads(app);
  }

  of({ emitters: all, handlers }: AppEvent): Entry {
    // A test that gives less has to say so with a cast, and does not loosen the app's own types.
    const own = all.filter(({ at }) => !this.app.isInTest(at));
    const emitters = (own.length > 0 ? own : all).filter(({ args }) => args);
    const spread = emitters.find(({ args }) => args!.some(ts.isSpreadElement));
    if (spread) return { conflict: { node: spread.at, message: 'its arguments are spread here' } };
    const taken = handlers.map((site) => this.payloads.parametersOf(site) ?? []);
    const lengths = [
      ...emitters.map(({ args }) => args!.length),
      ...taken.map(({ length }) => length),
    ];
    const slots: Slot[] = [];
    for (let index = 0; lengths.some((length) => index < length); index++) {
      const slot = this.slotAt(index, emitters, handlers);
      if ('node' in slot) return { conflict: slot };
      slots.push(slot);
    }
    // The old `emitAsync()` returned `any[]`, and code that reads the results relies on that type.
    const hasResult = all.some((site) => site.method === 'emitAsync' && usesResult(site));
    return { slots, hasResult };
  }

  private slotAt(
    index: number,
    emitters: readonly Site[],
    handlers: readonly Site[],
  ): Slot | Remark {
    const { checker } = this.app;
    const given = emitters.flatMap((site) => {
      const node = site.args![index];
      return node
        ? { site, node, type: checker.getBaseTypeOfLiteralType(checker.getTypeAtLocation(node)) }
        : [];
    });
    const wanted = handlers.flatMap((site) => {
      const parameter = this.payloads.parametersOf(site)?.[index];
      return parameter ? { site, parameter, type: checker.getTypeAtLocation(parameter) } : [];
    });
    const without = emitters.find(({ args }) => args!.length <= index);
    const insists = wanted.find(({ parameter }) => !checker.isOptionalParameter(parameter));
    if (without && insists) {
      return {
        node: without.at,
        message: `${ownerOf(insists.site.at)} takes an argument that this emit does not give`,
      };
    }
    const isOptional = !!without || (emitters.length === 0 && !insists);
    const typed = given.filter(({ type }) => !isVague(type));
    const takers = wanted.filter(({ type }) => !isVague(type));
    const suitsHandlers = (type: TS.Type): boolean =>
      takers.every((each) => checker.isTypeAssignableTo(type, each.type));
    const suitsEmits = (type: TS.Type): boolean =>
      typed.every(({ node }) => this.payloads.fits(node, type));
    const candidates = [...typed, ...takers]
      .map(({ type }) => type)
      .filter((type) => !isNothing(type));
    // A type with a name is the one that its authors meant.
    const best = [...candidates.filter(hasName), ...candidates].find(
      (type) => suitsHandlers(type) && suitsEmits(type),
    );
    const isUnknown = given.some(({ type }) => type.flags & ts.TypeFlags.Unknown);
    if (isUnknown || candidates.length === 0) return { types: [], isOptional };
    if (best) return { types: [best], isOptional };
    for (const { site, type } of typed) {
      const other = takers.find((each) => !checker.isTypeAssignableTo(type, each.type));
      if (other === undefined) continue;
      const where = `${ownerOf(other.site.at)} (${shownPlace(other.site.at)})`;
      return { node: site.at, message: `${where} ${this.difference(type, other.type)}` };
    }
    if (typed.length > 0) return { types: typed.map(({ type }) => type), isOptional };
    return {
      node: takers[0]!.site.at,
      message: 'its handlers take different types, and no emit says which is right',
    };
  }

  private difference(given: TS.Type, wanted: TS.Type): string {
    const { checker } = this.app;
    const missing = wanted
      .getProperties()
      .filter((each) => !isOptional(each) && !given.getProperty(each.name));
    const actual = checker.typeToString(given);
    const expected = checker.typeToString(wanted);
    const lacks =
      wanted.flags & ts.TypeFlags.Object && missing[0] ? `, which lacks ${missing[0].name}` : '';
    return `takes ${expected}, and this emit gives ${actual === expected ? 'another ' : ''}${actual}${lacks}`;
  }
}

function hasName(type: TS.Type): boolean {
  return type.aliasSymbol !== undefined || !(type.getSymbol()?.name ?? '').startsWith('__');
}
