import type { Logger } from '@nestjs/common';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { declarationsOf, type HandlerDeclaration } from './handler-metadata.js';
import {
  classOf,
  enhancersOf,
  givenEnhancers,
  isLoaded,
  isScoped,
  type Wrapper,
  wrappersOf,
} from './nest-internals.js';

/** Something with handlers. */
export interface Owner {
  /** Its instance or, if it is scoped, its prototype. */
  readonly target: object;
  /** What builds an instance for each event, if it is scoped. */
  readonly scoped: Wrapper | undefined;
  readonly declarations: readonly HandlerDeclaration[];
}

/** Finds the providers, controllers, modules and enhancers that have handlers, each once. */
export class HandlerOwners {
  /** The instances, and the wrappers of scoped providers, that have been taken. */
  private taken = new WeakSet<object>();
  /** The wrapper that first built each class. */
  private readonly builders = new Map<unknown, Wrapper>();
  private readonly warned = new WeakSet<Wrapper>();

  constructor(
    private readonly modules: ModulesContainer,
    private readonly config: ApplicationConfig,
    private readonly log: Logger,
  ) {}

  /**
   * Those not yet taken. If `verify` throws, none counts as taken.
   *
   * @param isLate At startup everything is built. A later look may come in the middle of a lazy load.
   */
  takeNew(isLate: boolean, verify: (owner: Owner) => void): Owner[] {
    const owners = new Map<object, Owner>();
    const add = (target: unknown, scoped?: Wrapper, admits = (): boolean => true): void => {
      const declarations = declarationsOf(target);
      const identity = scoped ?? (target as object);
      if (declarations.length === 0 || this.taken.has(identity) || owners.has(identity)) return;
      if (admits()) owners.set(identity, { target: target as object, scoped, declarations });
    };
    const enhancers = new Set(enhancersOf(this.modules));
    for (const wrapper of [...wrappersOf(this.modules), ...enhancers]) {
      if (isLate && !isLoaded(wrapper)) continue;
      const admits = (): boolean => this.admits(wrapper, enhancers.has(wrapper));
      if (isScoped(wrapper)) add(classOf(wrapper)?.prototype, wrapper, admits);
      else add(wrapper.instance, undefined, admits);
    }
    for (const enhancer of givenEnhancers(this.modules, this.config)) add(enhancer);
    for (const owner of owners.values()) verify(owner);
    for (const identity of owners.keys()) this.taken.add(identity);
    return [...owners.values()];
  }

  reset(): void {
    this.taken = new WeakSet();
    this.builders.clear();
  }

  /** Warns of a second instance of a class, and says whether to bind it all the same. */
  private admits(wrapper: Wrapper, isEnhancer: boolean): boolean {
    const type = wrapper.inject ? undefined : wrapper.metatype;
    if (!type) return true;
    const first = this.builders.get(type) ?? wrapper;
    this.builders.set(type, first);
    if (first === wrapper || (!isEnhancer && first.host === wrapper.host)) return true;
    // A scoped enhancer keeps no state, so one binding of its class is all that it can need.
    if (isEnhancer && isScoped(wrapper)) return false;
    if (!this.warned.has(wrapper)) {
      this.warned.add(wrapper);
      this.log.warn(
        isEnhancer
          ? `Nest builds another ${type.name} for each module that uses it as a guard, interceptor, ` +
              `pipe, filter or middleware, and the handlers of the one in ${wrapper.host?.name} are ` +
              'not bound. Move them, and their state, to a provider that it injects.'
          : `${type.name} is a provider of both ${first.host?.name} and ${wrapper.host?.name}, so there are ` +
              'two instances and each of its handlers runs twice. Provide it in one module and export it.',
      );
    }
    return !isEnhancer;
  }
}
