import type TS from 'typescript';
import type { AppModel, AppEvent } from '../app/app-model.js';
import { ts } from '../app/compiler.js';
import { isOptional, PayloadChecker } from '../app/payload-checker.js';
import { type EventSite, pairedTypesOf } from '../app/site-finder.js';
import { ownerOf, displayLocation } from '../app/syntax.js';
import { isNullish, isOpaqueType } from '../app/types.js';
import type { SourceNote } from '../findings.js';
import { usesResult } from './result-use.js';

/** One argument of an event. Its type is the union of `types`, or `any` if `types` is empty. */
export interface EventArgument {
  readonly types: readonly TS.Type[];
  readonly isOptional: boolean;
}

/**
 * An event's entry in `AppEvents`, or the conflict between emits and handlers that prevents typing.
 */
export type EventMapEntry =
  | { readonly eventArguments: readonly EventArgument[]; readonly hasResult: boolean }
  | { readonly conflict: SourceNote };

/** An argument of one emit. `node` is absent if `type` is one member of the argument's union type. */
interface EmittedArgument {
  readonly site: EventSite;
  readonly type: TS.Type;
  readonly node?: TS.Expression;
}

/** Infers the argument types that satisfy all the emits and handlers of an event. */
export class EventTypeInferrer {
  private readonly payloads: PayloadChecker;

  constructor(private readonly app: AppModel) {
    this.payloads = new PayloadChecker(app);
  }

  infer(event: AppEvent): EventMapEntry {
    const { emitters, possibleEmitters } = event;
    // An emit whose name has a union type may never send this event. Such an emit helps to type an
    // event that has no other emit, but never causes a conflict.
    const guess = emitters.length === 0 && this.entryFor(event, possibleEmitters);
    return guess && !('conflict' in guess) ? guess : this.entryFor(event, emitters);
  }

  private entryFor(event: AppEvent, all: readonly EventSite[]): EventMapEntry {
    const { name, handlers, possibleEmitters } = event;
    // Ignore emits in tests if the app emits the event too. A test with an incomplete payload gets
    // a cast, and does not loosen the app's types.
    const own = all.filter(({ at }) => !this.app.isInTest(at));
    const emitters = (own.length > 0 ? own : all).filter(({ args }) => args);
    const spread = emitters.find(({ args }) => args!.some(ts.isSpreadElement));
    if (spread) return { conflict: { node: spread.at, message: 'its arguments are spread here' } };
    const taken = handlers.map((site) => this.payloads.parametersOf(site) ?? []);
    const lengths = [
      ...emitters.map(({ args }) => args!.length),
      ...taken.map(({ length }) => length),
    ];
    const eventArguments: EventArgument[] = [];
    for (let index = 0; lengths.some((length) => index < length); index++) {
      const argument = this.argumentAt(name, index, emitters, handlers);
      if ('node' in argument) return { conflict: argument };
      eventArguments.push(argument);
    }
    // The old `emitAsync()` returned `any[]`, and code that reads the results relies on that type.
    const hasResult = [...all, ...possibleEmitters].some(
      (site) => site.method === 'emitAsync' && usesResult(site),
    );
    return { eventArguments, hasResult };
  }

  private argumentAt(
    name: string,
    index: number,
    emitters: readonly EventSite[],
    handlers: readonly EventSite[],
  ): EventArgument | SourceNote {
    const { checker } = this.app;
    const given = emitters.flatMap((site): EmittedArgument[] => {
      const node = site.args![index];
      if (node === undefined) return [];
      const type = checker.getBaseTypeOfLiteralType(checker.getTypeAtLocation(node));
      const paired = pairedTypesOf(site, name, index);
      return paired?.map((each) => ({ site, type: each })) ?? [{ site, node, type }];
    });
    const wanted = handlers.flatMap((site) => {
      const parameter = this.payloads.parametersOf(site)?.[index];
      return parameter ? { site, parameter, type: checker.getTypeAtLocation(parameter) } : [];
    });
    const emitWithoutArgument = emitters.find(({ args }) => args!.length <= index);
    const requiredBy = wanted.find(({ parameter }) => !checker.isOptionalParameter(parameter));
    if (emitWithoutArgument && requiredBy) {
      return {
        node: emitWithoutArgument.at,
        message: `${ownerOf(requiredBy.site.at)} takes an argument that this emit does not give`,
      };
    }
    const isOptional = !!emitWithoutArgument || (emitters.length === 0 && !requiredBy);
    const typedArguments = given.filter(({ type }) => !isOpaqueType(type));
    const typedParameters = wanted.filter(({ type }) => !isOpaqueType(type));
    const suitsHandlers = (type: TS.Type): boolean =>
      typedParameters.every((each) => checker.isTypeAssignableTo(type, each.type));
    const suitsEmits = (type: TS.Type): boolean =>
      typedArguments.every((each) =>
        each.node
          ? this.payloads.isAssignable(each.node, type)
          : checker.isTypeAssignableTo(each.type, type),
      );
    const candidates = [...typedArguments, ...typedParameters]
      .map(({ type }) => type)
      .filter((type) => !isNullish(type));
    // Prefer a named type to an anonymous type, as the more likely intent of the app's authors.
    const best = [...candidates.filter(hasName), ...candidates].find(
      (type) => suitsHandlers(type) && suitsEmits(type),
    );
    const isUnknown = given.some(({ type }) => type.flags & ts.TypeFlags.Unknown);
    if (isUnknown || candidates.length === 0) return { types: [], isOptional };
    if (best) return { types: [best], isOptional };
    for (const { site, type } of typedArguments) {
      const other = typedParameters.find((each) => !checker.isTypeAssignableTo(type, each.type));
      if (other === undefined) continue;
      const where = `${ownerOf(other.site.at)} (${displayLocation(other.site.at)})`;
      return { node: site.at, message: `${where} ${this.describeDifference(type, other.type)}` };
    }
    if (typedArguments.length > 0)
      return { types: typedArguments.map(({ type }) => type), isOptional };
    return {
      node: typedParameters[0]!.site.at,
      message: 'its handlers take different types, and no emit says which is right',
    };
  }

  private describeDifference(given: TS.Type, wanted: TS.Type): string {
    const { checker } = this.app;
    const missing = wanted
      .getProperties()
      .filter((each) => !isOptional(each) && !given.getNonNullableType().getProperty(each.name));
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
