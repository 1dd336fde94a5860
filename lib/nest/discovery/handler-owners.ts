import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { quote } from '../../core/shared.js';
import type { AppLog } from '../common/app-log.js';
import { declarationsOf, type HandlerDeclaration } from '../common/handler-metadata.js';
import {
  classOf,
  enhancersOf,
  givenEnhancers,
  instanceOf,
  isLoaded,
  isScoped,
  type Slot,
  slotOf,
  type Wrapper,
  wrappersOf,
} from '../common/nest-internals.js';

/** A provider, controller, module or enhancer that has `@OnEvent` handlers. */
export interface Owner {
  /** The provider's instance, or the class prototype if the provider is scoped. */
  readonly target: object;
  /** For a scoped provider, the Nest wrapper that resolves an instance for each event. */
  readonly scoped: Wrapper | undefined;
  readonly declarations: readonly HandlerDeclaration[];
  /** For each method, an identity object shared by all `@OnEvent` decorators on that method. */
  readonly stacks: Record<string | symbol, object>;
}

/**
 * Finds the providers, controllers, modules and enhancers that have handlers, and reports each only
 * once.
 */
export class HandlerOwners {
  /** The instances, and the wrappers of scoped providers, that earlier scans have returned. */
  private taken = new WeakSet<object>();
  /**
   * The wrappers that earlier scans have returned, by class. The first wrapper of a class counts as
   * the original, and later wrappers as duplicates.
   */
  private byClass = new Map<object, Wrapper[]>();
  private readonly warned = new WeakSet<Wrapper>();

  constructor(
    private readonly modules: ModulesContainer,
    private readonly config: ApplicationConfig | undefined,
    private readonly log: AppLog,
  ) {}

  /**
   * Returns the providers that no earlier scan has returned. If `verify` throws, no provider is
   * marked as seen.
   *
   * @param isLate Whether startup is over. At startup every provider is instantiated, but a later
   * scan may run in the middle of a lazy load.
   */
  takeNew(isLate: boolean, verify: (owner: Owner) => void): Owner[] {
    const owners = new Map<object, Owner>();
    const byClass = new Map(this.byClass);
    const add = (target: unknown, scoped?: Wrapper, wrapper?: Wrapper): void => {
      const declarations = declarationsOf(target);
      const identity = scoped ?? (target as object);
      if (declarations.length === 0 || this.taken.has(identity) || owners.has(identity)) return;
      const type = (target as object).constructor;
      const others = byClass.get(type) ?? [];
      if (wrapper !== undefined) {
        if (!this.admits(wrapper, enhancers.has(wrapper), type.name, others)) return;
        byClass.set(type, [...others, wrapper]);
      }
      owners.set(identity, { target: target as object, scoped, declarations, stacks: {} });
    };
    const enhancers = new Set(enhancersOf(this.modules));
    for (const wrapper of [...wrappersOf(this.modules), ...enhancers]) {
      if (isLate && !isLoaded(wrapper)) continue;
      if (isScoped(wrapper)) add(classOf(wrapper)?.prototype, wrapper, wrapper);
      else add(instanceOf(wrapper), undefined, wrapper);
    }
    for (const enhancer of givenEnhancers(this.modules, this.config)) add(enhancer);
    for (const owner of owners.values()) verify(owner);
    for (const identity of owners.keys()) this.taken.add(identity);
    this.byClass = byClass;
    return [...owners.values()];
  }

  reset(): void {
    this.taken = new WeakSet();
    this.byClass = new Map();
  }

  /**
   * Decides whether to bind a provider's handlers, and warns if its class has a second instance.
   */
  private admits(wrapper: Wrapper, isEnhancer: boolean, type: string, others: Wrapper[]): boolean {
    if (others[0] === undefined) return true;
    const slot = slotOf(wrapper);
    const isInSlot = ({ module, token }: Slot): boolean =>
      module === slot.module && token === slot.token;
    if (!isEnhancer && others.map(slotOf).some(isInSlot)) return false;
    // A scoped enhancer keeps no state between calls, so binding its class once is enough.
    if (isEnhancer && isScoped(wrapper)) return false;
    if (!this.warned.has(wrapper)) {
      this.warned.add(wrapper);
      this.log.warn(isEnhancer ? notBound(type, slot) : runsTwice(type, slotOf(others[0]), slot));
    }
    return !isEnhancer;
  }
}

function notBound(type: string, { moduleName }: Slot): string {
  return (
    `Nest builds another ${type} for each module that uses it as a guard, interceptor, pipe, filter ` +
    `or middleware, and the handlers of the one in ${moduleName} are not bound. Move them, and ` +
    'their state, to a provider that it injects.'
  );
}

function runsTwice(type: string, first: Slot, second: Slot): string {
  const [fault, fix] =
    first.module === second.module
      ? [
          `is provided as both ${quote(first.name)} and ${quote(second.name)} in ${first.moduleName}`,
          'For a second token, use "useExisting".',
        ]
      : [
          `is a provider of both ${first.moduleName} and ${second.moduleName}`,
          'Provide it in one module and export it.',
        ];
  return `${type} ${fault}, so there are two instances and each of its handlers runs twice. ${fix}`;
}
