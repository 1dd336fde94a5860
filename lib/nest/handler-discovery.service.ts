import { Inject, Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { InvalidArgumentError } from '../core/index.js';
import type { Binding, Listener } from '../core/internal.js';
import { type Envelope, escapeText, quote, quoteAll } from '../core/shared.js';
import { BusRegistry } from './bus-registry.js';
import { declarationsOf, type HandlerDeclaration, handlerName } from './handler-metadata.js';
import { classOf, isLoaded, isScoped, type Wrapper, wrappersOf } from './nest-internals.js';
import { ScopedInstances } from './scoped-handlers.js';
import { DEFAULT_BUS } from './tokens.js';

/** One bound `@OnEvent`. */
export interface HandlerInfo {
  /** The name or pattern, or a list if there are several. */
  readonly event: string | symbol | readonly (string | symbol)[];
  /** `Class.method`. */
  readonly handler: string;
  /** The bus's name: `'default'`, unless it was given one. */
  readonly bus: string;
}

/** A provider with handlers. `target` is its instance or, if it is scoped, its prototype. */
interface Owner {
  readonly wrapper: Wrapper;
  readonly target: object;
  readonly declarations: readonly HandlerDeclaration[];
}

type Methods = Record<string | symbol, Listener>;

/** Finds the app's `@OnEvent` handlers and binds them to their buses. */
@Injectable()
export class HandlerDiscovery {
  private readonly handlers: HandlerInfo[] = [];
  /** The instances, and the wrappers of scoped providers, whose handlers are bound. */
  private readonly seen = new WeakSet<object>();
  /** The module that first built each class. */
  private readonly builders = new Map<unknown, Wrapper['host']>();
  private readonly scoped = new Map<string, ScopedInstances>();

  /** @internal */
  constructor(
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(BusRegistry) private readonly registry: BusRegistry,
  ) {}

  /** The handlers that are bound, in the order of binding. */
  list(): HandlerInfo[] {
    return [...this.handlers];
  }

  /** Binds the handlers of modules that were loaded lazily. It binds none twice. */
  async scan(): Promise<void> {
    // Before `init()` there is nothing to catch up on: startup binds whatever is loaded by then.
    if (this.registry.state !== 'building') this.bindNew();
    await Promise.all(this.registry.controls.map((control) => control.ready()));
  }

  /** @internal Binds the handlers not yet bound, all or none, and returns their replays. */
  bindNew(): (() => void)[] {
    const owners = this.findOwners();
    for (const { target, declarations } of owners.values()) {
      for (const declaration of declarations) this.verify(target, declaration);
    }
    const bound = new Map(this.registry.controls.map((control) => [control, [] as Binding[]]));
    for (const [identity, owner] of owners) {
      this.seen.add(identity);
      this.warnOfTwins(owner.wrapper);
      for (const declaration of owner.declarations) {
        const { control } = this.registry.buses.get(declaration.bus)!;
        if (control !== undefined) bound.get(control)!.push(this.bindingOf(owner, declaration));
      }
    }
    return Array.from(bound, ([control, bindings]) => control.bind(bindings));
  }

  private findOwners(): Map<object, Owner> {
    const owners = new Map<object, Owner>();
    const isLate = this.registry.state !== 'building';
    for (const wrapper of wrappersOf(this.modules)) {
      // At startup everything is built. A later scan may come in the middle of a lazy load.
      if (isLate && !isLoaded(wrapper)) continue;
      const scoped = isScoped(wrapper);
      const target = (scoped ? classOf(wrapper)?.prototype : wrapper.instance) as object;
      const declarations = declarationsOf(target);
      const identity = scoped ? wrapper : target;
      if (declarations.length === 0 || this.seen.has(identity) || owners.has(identity)) continue;
      owners.set(identity, { wrapper, target, declarations });
    }
    return owners;
  }

  private verify(target: object, { method, bus, isStatic }: HandlerDeclaration): void {
    const refuse = (reason: string): never => {
      throw new InvalidArgumentError(
        `Cannot bind @OnEvent on ${handlerName(target, method)}: ${reason}`,
      );
    };
    if (isStatic) refuse('it is static. Make it an instance method.');
    if (!this.registry.buses.has(bus)) {
      const options = bus === DEFAULT_BUS ? '' : `{ name: ${quote(bus)} }`;
      refuse(
        `there is no bus ${quote(bus)}, only ${quoteAll([...this.registry.buses.keys()])}. ` +
          `Import TypedEventsModule.forRoot(${options}), or correct the name.`,
      );
    }
  }

  private warnOfTwins(wrapper: Wrapper): void {
    const type = wrapper.inject ? undefined : wrapper.metatype;
    if (!type) return;
    const first = this.builders.get(type) ?? wrapper.host;
    this.builders.set(type, first);
    if (first === wrapper.host) return;
    this.registry.log.warn(
      `${type.name} is a provider of both ${first?.name} and ${wrapper.host?.name}, so there are ` +
        'two instances and each of its handlers runs twice. Provide it in one module and export it.',
    );
  }

  private bindingOf(owner: Owner, declaration: HandlerDeclaration): Binding {
    const { method, parts, bus, options } = declaration;
    const handler = handlerName(owner.target, method);
    this.handlers.push({ event: parts.length === 1 ? parts[0]! : [...parts], handler, bus });
    const where = bus === DEFAULT_BUS ? '' : ` on bus ${quote(bus)}`;
    this.registry.log.log(`Mapped {${quoteAll(parts)}} event to ${escapeText(handler)}${where}`);
    if (!isScoped(owner.wrapper)) {
      return { parts, handler, options, listener: methodListener(owner.target as Methods, method) };
    }
    const listener = this.scopedListener(owner, declaration);
    return { parts, handler, options: { ...options, envelope: true }, listener };
  }

  private scopedListener(
    { wrapper }: Owner,
    { method, bus, options }: HandlerDeclaration,
  ): Listener {
    const { requestOf } = this.registry.buses.get(bus)!.options;
    const instances =
      this.scoped.get(bus) ?? new ScopedInstances(requestOf as Listener | undefined);
    this.scoped.set(bus, instances);
    return async (envelope) => {
      const event = envelope as Envelope;
      const instance = (await instances.resolve(wrapper, event)) as Methods;
      return options.envelope ? instance[method]!(event) : instance[method]!(...event.args);
    };
  }
}

/** The method is looked up at each call, so that a spy or wrapper put on later is the one called. */
function methodListener(instance: Methods, method: string | symbol): Listener {
  return (...args) => instance[method]!(...args);
}
