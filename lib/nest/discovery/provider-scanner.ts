import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { quote } from '../../core/shared.js';
import type { AppLog } from '../common/app-log.js';
import { declarationsOf, type HandlerDeclaration } from '../common/handler-metadata.js';
import {
  classOf,
  enhancersOf,
  userBuiltEnhancers,
  instanceOf,
  isLoaded,
  isScoped,
  type ProviderLocation,
  locationOf,
  type Wrapper,
  wrappersOf,
} from '../common/nest-internals.js';

/** A provider, controller, module or enhancer that has `@OnEvent` handlers. */
export interface DiscoveredProvider {
  /** The provider's instance, or the class prototype if the provider is scoped. */
  readonly target: object;
  /** For a scoped provider, the Nest wrapper that resolves an instance for each event. */
  readonly scoped: Wrapper | undefined;
  readonly declarations: readonly HandlerDeclaration[];
  /** For each method, an identity object shared by all `@OnEvent` decorators on that method. */
  readonly methodIdentities: Record<string | symbol, object>;
}

/**
 * Finds the providers, controllers, modules and enhancers that have handlers, and reports each only
 * once.
 */
export class ProviderScanner {
  /** The instances, and the wrappers of scoped providers, that earlier scans have returned. */
  private seen = new WeakSet<object>();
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
  scanNew(isLate: boolean, verify: (provider: DiscoveredProvider) => void): DiscoveredProvider[] {
    const providers = new Map<object, DiscoveredProvider>();
    const byClass = new Map(this.byClass);
    const add = (target: unknown, scoped?: Wrapper, wrapper?: Wrapper): void => {
      const declarations = declarationsOf(target);
      const identity = scoped ?? (target as object);
      if (declarations.length === 0 || this.seen.has(identity) || providers.has(identity)) return;
      const type = (target as object).constructor;
      const others = byClass.get(type) ?? [];
      if (wrapper !== undefined) {
        if (!this.shouldBind(wrapper, enhancers.has(wrapper), type.name, others)) return;
        byClass.set(type, [...others, wrapper]);
      }
      providers.set(identity, {
        target: target as object,
        scoped,
        declarations,
        methodIdentities: {},
      });
    };
    const enhancers = new Set(enhancersOf(this.modules));
    for (const wrapper of [...wrappersOf(this.modules), ...enhancers]) {
      if (isLate && !isLoaded(wrapper)) continue;
      if (isScoped(wrapper)) add(classOf(wrapper)?.prototype, wrapper, wrapper);
      else add(instanceOf(wrapper), undefined, wrapper);
    }
    for (const enhancer of userBuiltEnhancers(this.modules, this.config)) add(enhancer);
    for (const provider of providers.values()) verify(provider);
    for (const identity of providers.keys()) this.seen.add(identity);
    this.byClass = byClass;
    return [...providers.values()];
  }

  reset(): void {
    this.seen = new WeakSet();
    this.byClass = new Map();
  }

  /**
   * Decides whether to bind a provider's handlers, and warns if the provider is a second instance
   * of its class. A second provider is bound too, but a second enhancer (such as a guard) is not.
   */
  private shouldBind(
    wrapper: Wrapper,
    isEnhancer: boolean,
    type: string,
    others: Wrapper[],
  ): boolean {
    if (others[0] === undefined) return true;
    const location = locationOf(wrapper);
    const isSameLocation = ({ module, token }: ProviderLocation): boolean =>
      module === location.module && token === location.token;
    if (!isEnhancer && others.map(locationOf).some(isSameLocation)) return false;
    // A scoped enhancer keeps no state between calls, so binding its class once is enough.
    if (isEnhancer && isScoped(wrapper)) return false;
    if (!this.warned.has(wrapper)) {
      this.warned.add(wrapper);
      this.log.warn(
        isEnhancer
          ? unboundEnhancerWarning(type, location)
          : duplicateProviderWarning(type, locationOf(others[0]), location),
      );
    }
    return !isEnhancer;
  }
}

function unboundEnhancerWarning(type: string, { moduleName }: ProviderLocation): string {
  return (
    `Nest builds another ${type} for each module that uses it as a guard, interceptor, pipe, filter ` +
    `or middleware, and the handlers of the one in ${moduleName} are not bound. Move them, and ` +
    'their state, to a provider that it injects.'
  );
}

function duplicateProviderWarning(
  type: string,
  first: ProviderLocation,
  second: ProviderLocation,
): string {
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
