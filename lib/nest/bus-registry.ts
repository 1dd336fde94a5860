import { Inject, Injectable, Logger } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { type Engine, engineOf, type Host, HOST } from '../core/engine.js';
import { InvalidArgumentError } from '../core/errors.js';
import { coversAny } from '../core/selector.js';
import { type Closing, DEFAULT_SHUTDOWN_TIMEOUT } from '../core/shutdown.js';
import { quote } from '../core/support/text.js';
import { TypedEventBus } from '../core/typed-event-bus.js';
import { declarationsOf } from './handler-metadata.js';
import type { TypedEventsOptions } from './module-options.js';
import { classOf, overriddenValue, wrappersOf } from './nest-internals.js';
import { StartupWatchdog } from './startup-watchdog.js';
import { getEmitterToken } from './tokens.js';

const DEFAULT_WARNING_AFTER = 3000;

export interface RegisteredBus {
  /** Missing where a test has put a mock in the bus's place. */
  readonly engine: Engine | undefined;
  readonly options: TypedEventsOptions;
}

/** The buses of one app, and how far its startup has come. */
@Injectable()
export class BusRegistry {
  readonly log = new Logger('TypedEvents');
  readonly buses = new Map<string, RegisteredBus>();
  readonly watchdog = new StartupWatchdog();
  /** Whether the handlers have been bound. */
  bound = false;
  private started = false;
  private readonly created = new Set<string>();
  /** Every engine to close at shutdown, one whose bus a test has replaced too. */
  private readonly managed = new Map<Engine, TypedEventsOptions>();

  constructor(@Inject(ModulesContainer) private readonly modules: ModulesContainer) {}

  get engines(): Engine[] {
    return [...this.managed.keys()];
  }

  create(name: string, options: TypedEventsOptions): unknown {
    if (this.created.has(name)) {
      throw new InvalidArgumentError(
        `The bus ${quote(name)} is registered twice. Call TypedEventsModule.forRoot() or ` +
          'forRootAsync() for it once, in the root module: it is global, so no other module needs ' +
          'to import it. For a second bus, give it a "name" of its own.',
      );
    }
    const { shutdownTimeout: _, startupWarningAfter: __, requestOf: ___, ...busOptions } = options;
    const withHost = { ...busOptions, [HOST]: this.hostFor(name) };
    const bus = overriddenValue(this.modules, getEmitterToken(name)) ?? new TypedEventBus(withHost);
    this.created.add(name);
    this.manage(name, bus, options);
    return bus;
  }

  /** Notes what the bus's token turned out to give: the bus from `create`, or a test's override. */
  register(name: string, bus: unknown, options: TypedEventsOptions): void {
    this.buses.set(name, { engine: this.manage(name, bus, options), options });
  }

  endStartup(): void {
    this.started = true;
    this.watchdog.stop();
    for (const engine of this.engines) {
      engine.monitor = undefined;
      engine.memory.endStartup();
    }
  }

  closing(): Closing[] {
    return Array.from(this.managed, ([engine, options]) => ({
      engine,
      timeout: options.shutdownTimeout ?? DEFAULT_SHUTDOWN_TIMEOUT,
    }));
  }

  private manage(name: string, bus: unknown, options: TypedEventsOptions): Engine | undefined {
    const engine = engineOf(bus);
    if (engine === undefined || this.managed.has(engine)) return engine;
    this.managed.set(engine, options);
    engine.host = this.hostFor(name);
    engine.hooks.log = this.log;
    if (!this.started) {
      engine.memory.beginStartup();
      this.watchdog.watch(engine, options.startupWarningAfter ?? DEFAULT_WARNING_AFTER);
    }
    return engine;
  }

  private hostFor(busName: string): Host {
    const isBound = (): boolean => this.bound;
    return {
      busName,
      log: this.log,
      get bound(): boolean {
        return isBound();
      },
      willHear: (name) =>
        !isBound() &&
        wrappersOf(this.modules)
          .flatMap((wrapper) => declarationsOf(classOf(wrapper)?.prototype))
          .some(({ bus, parts }) => bus === busName && coversAny(parts, name)),
    };
  }
}
