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
 * Nest runs init hooks module by module, by descending distance. `Infinity` goes before all others,
 * global modules too, and -1 after all others. Shutdown hooks run in the reverse order on Nest 11
 * and 12, and in the same order on 10.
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

/** The guards, interceptors, pipes, filters and middleware that Nest builds from their classes. */
export function enhancersOf(modules: ModulesContainer): Wrapper[] {
  return [...modules.values()].flatMap((module) => [
    ...module.injectables.values(),
    ...module.middlewares.values(),
  ]);
}

/** The enhancers that the app built itself, as in `@UseGuards(new Guard())` or `useGlobalGuards`. */
export function givenEnhancers(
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

/** The class that a wrapper builds, as far as can be told without an instance. */
export function classOf({ metatype, inject, token }: Wrapper): Type | undefined {
  const type = metatype && !inject ? metatype : token;
  return typeof type === 'function' ? (type as Type) : undefined;
}

export function instanceOf(wrapper: Wrapper): unknown {
  return wrapper.instance;
}

export function isValue(wrapper: Wrapper): boolean {
  return !wrapper.metatype;
}

export function isFactory(wrapper: Wrapper): boolean {
  return Boolean(wrapper.inject);
}

/** Where a wrapper is provided. Nest 10 makes a new one for a slot at each lazy import of its module. */
export interface Slot {
  readonly module: object;
  readonly moduleName: string;
  readonly token: unknown;
  /** The token as text. */
  readonly name: string;
}

export function slotOf({ host, token }: Wrapper): Slot {
  const name = typeof token === 'function' ? token.name : String(token);
  return { module: host!, moduleName: host!.name, token, name };
}

export function moduleNamesOf(modules: ModulesContainer): string[] {
  return Array.from(modules.values(), ({ name }) => name);
}

/**
 * Whether a module and all that it imports are built. On Nest 10 and 11, `load()` returns at once
 * for a module that another call is still loading.
 */
export function isBuilt(modules: ModulesContainer, moduleRef: unknown): boolean {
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
 * Whether a lazy load is done with a wrapper. Until then its `instance` is an object that no
 * constructor ran on. Nest times each provider that it builds, but need not build a scoped one.
 */
export function isLoaded(wrapper: Wrapper): boolean {
  if (isValue(wrapper) || wrapper.initTime !== undefined || wrapper.isTransient) return true;
  // Nest's own check would cache its answer, which is wrong while dependencies are missing.
  const tree = new Set([wrapper]);
  for (const node of tree) {
    if (node.scope === Scope.REQUEST) return true;
    for (const dependency of dependenciesOf(node)) tree.add(dependency);
  }
  return false;
}

/** What a wrapper depends on, as far as Nest has looked that up. */
export function dependenciesOf(wrapper: Wrapper): Wrapper[] {
  const properties = wrapper.getPropertiesMetadata()?.map((property) => property.wrapper);
  return [wrapper.getCtorMetadata(), properties, wrapper.getEnhancersMetadata()]
    .flat()
    .filter((dependency) => dependency !== undefined);
}

/**
 * Nest's record of building a wrapper, once it has begun. It never rejects: it resolves with the
 * error if the constructor, the factory or a dependency failed.
 */
export function loadOutcomeOf(wrapper: Wrapper): Promise<unknown> | undefined {
  return wrapper.settlementSignal?.asPromise();
}

/**
 * Whether Nest 12 has failed the boot over a scoped provider, of which it keeps no such record: it
 * only looks up the dependencies. Ask when Nest has nothing left to do.
 */
export function lacksDependency(wrapper: Wrapper): boolean {
  const { metatype, inject, host, token } = wrapper;
  if (!metatype || wrapper.settlementSignal || host?.providers.get(token) !== wrapper) return false;
  // Nest 11 does not even do that, so there a dependency that was not looked up says nothing.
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
 * For each module, the instances whose hooks Nest runs, and their wrappers. Nest looks a hook up
 * only as it calls it. It calls several of a module at once, and no more after one has failed.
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

/** Whether Nest is waiting for an async factory, and so cannot have been asked to initialise the app. */
export function isRunningFactory(modules: ModulesContainer): boolean {
  return wrappersOf(modules).some((wrapper) => isFactory(wrapper) && !isLoaded(wrapper));
}

/** Which `onModuleInit` hooks cannot run until the hook of a waiting provider has returned. */
export interface HookOrder {
  readonly provider: string;
  readonly module: string;
  /** Nest 11 and later run a global module's hooks first. */
  readonly runsFirstAsGlobal: boolean;
  /** Nest 12 runs the hooks of one module by the depth of each provider's dependencies. */
  readonly laterSiblings: string[];
  readonly hasLaterModules: boolean;
}

/** @param classNames The classes on the wait's stack. The last class with an `onModuleInit` is the waiting provider. */
export function hookOrderOf(
  modules: ModulesContainer,
  classNames: readonly string[],
): HookOrder | undefined {
  const nameOf = (wrapper: Wrapper): string => classOf(wrapper)?.name ?? slotOf(wrapper).name;
  // The module class's own hook runs after those of its providers.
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

/** Whether a stack frame is that of Nest's injector building a class provider, outside a testing module. */
export function isInjectorOfRealApp(frame: string): boolean {
  return frame.startsWith('Injector.instantiateClass ');
}

/** Whether there is no one instance: it is transient, request-scoped, or depends on what is. */
export function isScoped(wrapper: Wrapper): boolean {
  return wrapper.isTransient || !wrapper.isDependencyTreeStatic();
}

export function isDurable(wrapper: Wrapper): boolean {
  return wrapper.isDependencyTreeDurable();
}

/** The `ModuleRef` of the wrapper's own module: a token may mean something else in another. */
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

/** The context that Nest's router has attached to a request, under a symbol it does not export. */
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

/** Whether the app has turned its logger off, with `false` or with a list of levels. */
export function dropsErrors(logger: Logger): boolean {
  const target = logger.localInstance as { isLevelEnabled?(level: string): boolean } | undefined;
  return target === undefined || target.isLevelEnabled?.('error') === false;
}

/** Whether the logger is a testing module's, which drops all but errors. */
export function isTestingLogger(logger: Logger): boolean {
  return logger.localInstance?.constructor.name === 'TestingLogger';
}

/** Whether `bufferLogs` is holding all lines back until the app has started. */
export function isBufferingLogs(): boolean {
  return Reflect.get(Logger, 'isBufferAttached') === true;
}
