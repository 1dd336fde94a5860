// All that this library assumes about Nest beyond its documented API is in this file, and is
// tested on Nest 10, 11 and 12.
import { Logger, Scope, type Type } from '@nestjs/common';
import {
  type ApplicationConfig,
  type ContextId,
  type DiscoveryService,
  ModuleRef,
  type ModulesContainer,
} from '@nestjs/core';
import { isObject } from '../../core/shared.js';
import { methodsOf } from './handler-metadata.js';
import { findProperty } from './intercept-once.js';

export type Wrapper = ReturnType<DiscoveryService['getProviders']>[number];

/**
 * Makes a module's init hooks run first or last. Nest runs init hooks module by module, by
 * descending `distance`: `Infinity` sorts before all other modules, including global modules, and
 * -1 sorts last. Shutdown hooks run in the reverse order on Nest 11 and 12, and in the same order
 * on Nest 10.
 */
export function placeModule(modules: ModulesContainer, type: Type, place: 'first' | 'last'): void {
  for (const module of modules.values()) {
    if (module.metatype === type) module.distance = place === 'first' ? Infinity : -1;
  }
}

/** Every provider, controller and module class, without aliases. */
export function wrappersOf(modules: ModulesContainer): Wrapper[] {
  return [...modules.values()]
    .flatMap((module) => [...module.providers.values(), ...module.controllers.values()])
    .filter((wrapper) => !wrapper.isAlias);
}

/**
 * The enhancers (guards, interceptors, pipes and filters) and middleware that Nest instantiates.
 */
export function enhancersOf(modules: ModulesContainer): Wrapper[] {
  return [...modules.values()].flatMap((module) => [
    ...module.injectables.values(),
    ...module.middlewares.values(),
  ]);
}

/**
 * The enhancers that the app instantiated itself, as in `@UseGuards(new Guard())` or
 * `useGlobalGuards`.
 */
export function userBuiltEnhancers(
  modules: ModulesContainer,
  // Missing in a standalone app on Nest 10.0 and 10.1.
  config: ApplicationConfig | undefined,
): unknown[] {
  const decorated = [...modules.values()]
    .flatMap((module) => [...module.controllers.values()])
    .flatMap((wrapper) => classOf(wrapper) ?? [])
    .flatMap((type) => [type, ...methodsOf(type.prototype).map(([, method]) => method)]);
  return [
    config?.getGlobalGuards(),
    config?.getGlobalInterceptors(),
    config?.getGlobalPipes(),
    config?.getGlobalFilters(),
    ...decorated.flatMap((target) => ENHANCER_KEYS.map((key) => Reflect.getMetadata(key, target))),
  ].flat();
}

const ENHANCER_KEYS = ['__guards__', '__interceptors__', '__pipes__', '__exceptionFilters__'];

/**
 * Returns the class of a provider. For a factory or value provider, returns the injection token if
 * the token is a class, and otherwise `undefined`.
 */
export function classOf({ metatype, inject, token }: Wrapper): Type | undefined {
  const type = metatype && !inject ? metatype : token;
  return typeof type === 'function' ? (type as Type) : undefined;
}

export function instanceOf(wrapper: Wrapper): unknown {
  return wrapper.instance;
}

export function isValueProvider(wrapper: Wrapper): boolean {
  return !wrapper.metatype;
}

export function isFactoryProvider(wrapper: Wrapper): boolean {
  return Boolean(wrapper.inject);
}

/**
 * The module and token under which a provider is registered. Nest 10 creates a new wrapper for the
 * same location each time the module is imported lazily.
 */
export interface ProviderLocation {
  readonly module: object;
  readonly moduleName: string;
  readonly token: unknown;
  /** The token as text. */
  readonly name: string;
}

export function locationOf({ host, token }: Wrapper): ProviderLocation {
  const name = typeof token === 'function' ? token.name : String(token);
  return { module: host!, moduleName: host!.name, token, name };
}

export function moduleNamesOf(modules: ModulesContainer): string[] {
  return Array.from(modules.values(), ({ name }) => name);
}

/**
 * Whether a module and all its imports are fully instantiated. On Nest 10 and 11,
 * `LazyModuleLoader.load()` returns at once for a module that another call is still loading.
 */
export function isModuleLoaded(modules: ModulesContainer, moduleRef: unknown): boolean {
  const tree = new Set(
    [...modules.values()].filter(
      (module) => module.providers.get(ModuleRef)?.instance === moduleRef,
    ),
  );
  for (const module of tree) {
    if (![...module.providers.values(), ...module.controllers.values()].every(isLoaded))
      return false;
    for (const imported of module.imports) tree.add(imported);
  }
  return true;
}

/**
 * Whether Nest has finished loading a provider. Until then, `wrapper.instance` is a placeholder
 * whose constructor has not run. Nest sets `initTime` on each provider that it instantiates, but
 * may skip scoped providers, so scoped providers count as loaded.
 */
export function isLoaded(wrapper: Wrapper): boolean {
  if (isValueProvider(wrapper) || wrapper.initTime !== undefined || wrapper.isTransient)
    return true;
  // Walk the dependencies here. Nest's `isDependencyTreeStatic()` would cache its result, and the
  // result is wrong while dependencies are unresolved.
  const tree = new Set([wrapper]);
  for (const node of tree) {
    if (node.scope === Scope.REQUEST) return true;
    for (const dependency of dependenciesOf(node)) tree.add(dependency);
  }
  return false;
}

/** The dependencies of a provider that Nest has resolved so far. */
export function dependenciesOf(wrapper: Wrapper): Wrapper[] {
  const properties = wrapper.getPropertiesMetadata()?.map((property) => property.wrapper);
  return [wrapper.getCtorMetadata(), properties, wrapper.getEnhancersMetadata()]
    .flat()
    .filter((dependency) => dependency !== undefined);
}

/**
 * Nest's promise for the instantiation of a provider, or `undefined` if instantiation has not
 * begun. The promise never rejects: it resolves with the error if the constructor, the factory or a
 * dependency failed.
 */
export function loadOutcomeOf(wrapper: Wrapper): Promise<unknown> | undefined {
  return wrapper.settlementSignal?.asPromise();
}

/**
 * Whether Nest 12 has failed the boot because a scoped provider has a missing dependency. Nest only
 * looks up the dependencies of such a provider, so `loadOutcomeOf` has no promise for it. Call this
 * only when Nest is idle.
 */
export function lacksDependency(wrapper: Wrapper): boolean {
  const { metatype, inject, host, token } = wrapper;
  if (!metatype || wrapper.settlementSignal || host?.providers.get(token) !== wrapper) return false;
  // Only Nest 12's injector looks up a scoped provider's dependencies at boot. On earlier versions,
  // an unresolved dependency does not mean that the boot failed.
  const { injector } = moduleRefOf(wrapper) as unknown as { injector?: object };
  if (!injector || !('lookupSkippedProviderDependencies' in injector)) return false;
  const metadata = (key: string): unknown[] => Reflect.getMetadata(key, metatype) ?? [];
  return (inject ?? metadata('design:paramtypes')).some(
    (dependency, index) =>
      wrapper.getCtorMetadata()?.[index] === undefined &&
      !(inject
        ? isObject(dependency) && dependency.optional
        : metadata('optional:paramtypes').includes(index)),
  );
}

export const INIT_HOOKS = ['onModuleInit', 'onApplicationBootstrap'] as const;

/**
 * Returns one map for each module, from each instance whose lifecycle hooks Nest runs to the
 * instance's wrapper. Callers rely on Nest reading a hook method only when it calls the hook,
 * running a module's hooks concurrently, and starting no further hooks after a failure.
 */
export function hookTargetsOf(modules: ModulesContainer): Map<unknown, Wrapper>[] {
  return [...modules.values()].map(({ providers, controllers, injectables, middlewares }) => {
    const wrappers = [providers, controllers, injectables, middlewares]
      .flatMap((collection) => [...collection.values()])
      .filter((wrapper) => !wrapper.isAlias && wrapper.isDependencyTreeStatic());
    const targets = new Map<unknown, Wrapper>();
    for (const wrapper of wrappers) {
      const holders = wrapper.isTransient ? wrapper.getStaticTransientInstances() : [wrapper];
      for (const holder of holders) targets.set(holder?.instance, wrapper);
    }
    return targets;
  });
}

/**
 * Whether Nest is still waiting for an async factory, in which case `app.init()` cannot have been
 * called yet.
 */
export function isRunningFactory(modules: ModulesContainer): boolean {
  return wrappersOf(modules).some((wrapper) => isFactoryProvider(wrapper) && !isLoaded(wrapper));
}

/** Which `onModuleInit` hooks cannot run until the hook of a waiting provider has returned. */
export interface HookOrder {
  readonly provider: string;
  readonly module: string;
  /** Nest 11 and later run a global module's hooks first. */
  readonly runsFirstAsGlobal: boolean;
  /**
   * The providers of the same module whose hooks run later. Nest 12 orders the hooks within a
   * module by dependency depth.
   */
  readonly laterSiblings: string[];
  readonly hasLaterModules: boolean;
}

/**
 * Works out which `onModuleInit` hooks are blocked behind a provider that is waiting for an event.
 *
 * @param classNames The classes on the wait's stack. The last class with an `onModuleInit` is the
 * waiting provider.
 */
export function hookOrderOf(
  modules: ModulesContainer,
  classNames: readonly string[],
): HookOrder | undefined {
  const nameOf = (wrapper: Wrapper): string => classOf(wrapper)?.name ?? locationOf(wrapper).name;
  // A module class's hook runs after the hooks of the module's providers.
  const depthOf = (wrapper: Wrapper): number =>
    wrapper.metatype === wrapper.host!.metatype
      ? Infinity
      : ((wrapper as { hierarchyLevel?: number }).hierarchyLevel ?? 0);
  const withHook = wrappersOf(modules).filter(
    (wrapper) =>
      !wrapper.host!.name.startsWith('TypedEvents') &&
      findProperty(instanceOf(wrapper), 'onModuleInit') !== undefined,
  );
  const waiting = classNames
    .flatMap((name) => withHook.filter((each) => nameOf(each) === name))
    .at(-1);
  if (waiting === undefined) return undefined;
  const host = waiting.host!;
  const order = [...modules.values()].sort((a, b) => b.distance - a.distance);
  return {
    provider: nameOf(waiting),
    module: host.name,
    runsFirstAsGlobal: host.distance === Number.MAX_VALUE,
    laterSiblings: withHook
      .filter((other) => other.host === host && depthOf(other) > depthOf(waiting))
      .map(nameOf),
    hasLaterModules: withHook.some((other) => order.indexOf(other.host!) > order.indexOf(host)),
  };
}

/**
 * Whether a stack frame belongs to Nest's injector instantiating a class provider. False for the
 * injector of a testing module.
 */
export function isInjectorOfRealApp(frame: string): boolean {
  return frame.startsWith('Injector.instantiateClass ');
}

/**
 * Whether a provider has no singleton instance: it is transient, request-scoped, or depends on a
 * request-scoped provider.
 */
export function isScoped(wrapper: Wrapper): boolean {
  return wrapper.isTransient || !wrapper.isDependencyTreeStatic();
}

export function isDurable(wrapper: Wrapper): boolean {
  return wrapper.isDependencyTreeDurable();
}

/**
 * The `ModuleRef` of the provider's host module. In another module, the same token may resolve to a
 * different provider.
 */
export function moduleRefOf(wrapper: Wrapper): ModuleRef {
  return wrapper.host!.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

/** The value that a test put in place of a provider with `overrideProvider(token).useValue()`. */
export function overriddenValue(modules: ModulesContainer, token: string): unknown {
  for (const module of modules.values()) {
    const wrapper = module.providers.get(token);
    if (wrapper && !wrapper.metatype) return wrapper.instance;
  }
  return undefined;
}

/**
 * The context id that Nest's router has attached to a request, under a symbol that Nest does not
 * export.
 */
export function attachedContext(request: unknown): ContextId | undefined {
  if (!isObject(request)) return undefined;
  for (const holder of [request, request.raw]) {
    if (!isObject(holder)) continue;
    const key = Object.getOwnPropertySymbols(holder).find(
      (symbol) => symbol.description === 'REQUEST_CONTEXT_ID',
    );
    if (key) return holder[key] as ContextId;
  }
  return undefined;
}

/** Nest's functions that run an init hook or a factory, on Nest 10, 11 and 12. */
export const STARTUP_FUNCTIONS = [
  ...['callModuleInitHook', 'callModuleBootstrapHook', 'callInitHook', 'callBootstrapHook'],
  ...['Providers', 'Injectables', 'Controllers', 'Dependencies'].map(
    (kind) => `createInstancesOf${kind}`,
  ),
  'instantiateClass',
];

/** Whether errors go unlogged: the app's logger is `false`, or its levels omit `error`. */
export function dropsErrors(logger: Logger): boolean {
  const target = logger.localInstance as { isLevelEnabled?(level: string): boolean } | undefined;
  return target === undefined || target.isLevelEnabled?.('error') === false;
}

/** Whether the logger belongs to a testing module. Such a logger prints only errors. */
export function isTestingLogger(logger: Logger): boolean {
  return logger.localInstance?.constructor.name === 'TestingLogger';
}

/** Whether `bufferLogs` is holding all lines back until the app has started. */
export function isBufferingLogs(): boolean {
  return Reflect.get(Logger, 'isBufferAttached') === true;
}
