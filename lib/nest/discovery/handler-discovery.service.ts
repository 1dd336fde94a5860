import { Inject, Injectable } from '@nestjs/common';
import { ApplicationConfig, LazyModuleLoader, ModulesContainer } from '@nestjs/core';
import { InvalidArgumentError } from '../../core/index.js';
import type { HandlerRegistration, BusControl, Listener } from '../../core/internal.js';
import { type Envelope, escapeText, quote, quoteAll } from '../../core/shared.js';
import { BusRegistry } from '../registry/bus-registry.js';
import { type HandlerDeclaration, handlerName } from '../common/handler-metadata.js';
import { ProviderScanner, type DiscoveredProvider } from './provider-scanner.js';
import { LazyLoadTracker } from './lazy-load-tracker.js';
import { isFactoryProvider, type Wrapper } from '../common/nest-internals.js';
import { ScopedInstances } from './scoped-handlers.js';
import { DEFAULT_BUS } from '../common/tokens.js';

/** Describes one `@OnEvent` handler that is bound to a bus. */
export interface HandlerInfo {
  /** The event name or pattern that the handler listens to, or a list if there are several. */
  readonly event: string | symbol | readonly (string | symbol)[];
  /** The handler's name, in the form `Class.method`. */
  readonly handler: string;
  /** The name of the handler's bus, which is `'default'` for an unnamed bus. */
  readonly bus: string;
}

/** The handler registrations of one bus, split by whether they are bound yet. */
interface BusRegistrations {
  bound: HandlerRegistration[];
  readonly unbound: HandlerRegistration[];
}

type Methods = Record<string | symbol, Listener>;

/** Finds the app's `@OnEvent` handlers and binds them to their buses. */
@Injectable()
export class HandlerDiscovery {
  private handlers: HandlerInfo[] = [];
  private readonly registrations = new Map<BusControl, BusRegistrations>();
  private readonly scanner: ProviderScanner;
  private readonly lazyLoads: LazyLoadTracker;
  private readonly scoped = new Map<string, ScopedInstances>();

  /** @internal */
  constructor(
    @Inject(ModulesContainer) modules: ModulesContainer,
    @Inject(ApplicationConfig) config: ApplicationConfig | undefined,
    @Inject(LazyModuleLoader) loader: LazyModuleLoader,
    @Inject(BusRegistry) private readonly registry: BusRegistry,
  ) {
    this.scanner = new ProviderScanner(modules, config, registry.log);
    this.lazyLoads = new LazyLoadTracker(loader, modules);
  }

  /** Lists the bound handlers, in the order in which they were bound. */
  list(): HandlerInfo[] {
    return [...this.handlers];
  }

  /** Binds the handlers of lazily loaded modules. Handlers that are already bound are skipped. */
  async scan(): Promise<void> {
    const unfinished = this.lazyLoads.unfinished();
    if (unfinished) await unfinished;
    // Before `init()` there is nothing to do: startup binds every module that is loaded by then.
    if (!this.registry.awaitsHandlers) this.bindNew();
    await Promise.all(this.registry.controls.map((control) => control.ready()));
  }

  /**
   * @internal Binds all new handlers, or none if any is invalid. Returns a function for each bus
   * that replays stored events to the new handlers.
   */
  bindNew(): (() => void)[] {
    const isLate = !this.registry.awaitsHandlers;
    const providers = this.scanner.scanNew(isLate, (provider) => {
      for (const declaration of provider.declarations) this.verify(provider, declaration);
    });
    for (const provider of providers) {
      for (const declaration of provider.declarations) {
        const { control } = this.registry.buses.get(declaration.bus)!;
        if (control === undefined) continue;
        this.registrationsOf(control).unbound.push(this.createRegistration(provider, declaration));
      }
    }
    return this.registry.controls.map((control) => {
      const registrations = this.registrationsOf(control);
      const added = registrations.unbound.splice(0);
      registrations.bound = registrations.bound.concat(added);
      return control.bind(added);
    });
  }

  /**
   * @internal Marks the handlers of a closed bus as unbound, so that the next `bindNew()` binds
   * them again. Each method gets a new identity object, and therefore a new queue.
   */
  unbind(control: BusControl): void {
    const { bound, unbound } = this.registrationsOf(control);
    const newIdentities = new Map(bound.map(({ methodIdentity }) => [methodIdentity, {}]));
    const renewed = bound.map((registration) => ({
      ...registration,
      methodIdentity: newIdentities.get(registration.methodIdentity)!,
    }));
    this.registrations.set(control, { bound: [], unbound: [...renewed, ...unbound] });
  }

  /** @internal Forgets all handlers, after all the buses have closed. */
  reset(): void {
    this.handlers = [];
    this.registrations.clear();
    this.scanner.reset();
  }

  private registrationsOf(control: BusControl): BusRegistrations {
    if (!this.registrations.has(control))
      this.registrations.set(control, { bound: [], unbound: [] });
    return this.registrations.get(control)!;
  }

  private verify(
    { target, scoped }: DiscoveredProvider,
    { method, bus, isStatic, options }: HandlerDeclaration,
  ): void {
    const refuse = (reason: string): never => {
      throw new InvalidArgumentError(
        `Cannot bind @OnEvent on ${handlerName(target, method)}: ${reason}`,
      );
    };
    if (isStatic) refuse('it is static. Make it an instance method.');
    if (scoped && options.batch) {
      refuse(
        'it is request-scoped or transient, and a "batch" belongs to no one request. Move the ' +
          'method to a provider with the default scope.',
      );
    }
    if (!this.registry.buses.has(bus)) {
      const given = bus === DEFAULT_BUS ? '' : `{ name: ${quote(bus)} }`;
      refuse(
        `there is no bus ${quote(bus)}, only ${quoteAll([...this.registry.buses.keys()])}. ` +
          `Import TypedEventsModule.forRoot(${given}), or correct the name.`,
      );
    }
  }

  private createRegistration(
    provider: DiscoveredProvider,
    declaration: HandlerDeclaration,
  ): HandlerRegistration {
    const { method, parts, bus, options } = declaration;
    const handler = handlerName(provider.target, method);
    this.handlers.push({ event: parts.length === 1 ? parts[0]! : [...parts], handler, bus });
    const methodIdentity = (provider.methodIdentities[method] ??= {});
    const where = bus === DEFAULT_BUS ? '' : ` on bus ${quote(bus)}`;
    this.registry.log.log(`Mapped {${quoteAll(parts)}} event to ${escapeText(handler)}${where}`);
    if (provider.scoped === undefined) {
      const instance = provider.target as Methods;
      // Look the method up at each call, so that a spy or wrapper installed later takes effect.
      const listener: Listener = (...args) => instance[method]!(...args);
      return { parts, label: handler, options, listener, instance, method, methodIdentity };
    }
    const listener = this.scopedListener(provider.scoped, declaration);
    return {
      parts,
      label: handler,
      options: { ...options, envelope: true },
      listener,
      methodIdentity,
    };
  }

  private scopedListener(wrapper: Wrapper, { method, bus, options }: HandlerDeclaration): Listener {
    const { requestOf } = this.registry.buses.get(bus)!.options;
    const instances =
      this.scoped.get(bus) ?? new ScopedInstances(requestOf as Listener | undefined);
    this.scoped.set(bus, instances);
    return async (envelope) => {
      const event = envelope as Envelope;
      const instance = (await instances.resolve(wrapper, event)) as Methods | undefined;
      // Skip the call if a factory provider, such as a test's override, returned an object that
      // lacks the handler method.
      if (instance?.[method] === undefined && isFactoryProvider(wrapper)) return undefined;
      return options.envelope ? instance![method]!(event) : instance![method]!(...event.args);
    };
  }
}
