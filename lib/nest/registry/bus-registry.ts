import { AsyncLocalStorage } from 'node:async_hooks';
import { Inject, Injectable } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { InvalidArgumentError, TypedEventBus } from '../../core/index.js';
import {
  BUS_RULES,
  type BusControl,
  type ClosingBus,
  controlOf,
  DEFAULT_SHUTDOWN_TIMEOUT,
  HOST,
  type AppHost,
  type BusState,
} from '../../core/internal.js';
import { quote } from '../../core/shared.js';
import { AppLog } from '../common/app-log.js';
import { defaultDeadline } from '../shutdown/shutdown-budget.js';
import { EarlyEvents } from '../startup/early-events.js';
import type { TypedEventsOptions } from '../common/module-options.js';
import { overriddenValue } from '../common/nest-internals.js';
import { StartupWatchdog } from '../startup/startup-watchdog.js';
import { textTokenOf } from '../common/tokens.js';

const DEFAULT_WARNING_AFTER = 3000;

export interface RegisteredBus {
  /** `undefined` if a test has replaced the bus with a mock. */
  readonly control: BusControl | undefined;
  readonly options: TypedEventsOptions;
}

/** Creates and tracks the buses of one Nest app. */
@Injectable()
export class BusRegistry {
  readonly log = new AppLog();
  readonly buses = new Map<string, RegisteredBus>();
  readonly watchdog: StartupWatchdog;
  readonly earlyEvents: EarlyEvents;
  private readonly created = new Set<string>();
  /** Every bus to close at shutdown, including a bus that a test has overridden. */
  private readonly managed = new Map<BusControl, TypedEventsOptions>();

  constructor(@Inject(ModulesContainer) private readonly modules: ModulesContainer) {
    this.watchdog = new StartupWatchdog(this, modules);
    this.earlyEvents = new EarlyEvents(modules, this.log);
  }

  get controls(): BusControl[] {
    return [...this.managed.keys()];
  }

  /**
   * The lifecycle state that all the app's buses share. An app with only mocks counts as running.
   */
  get state(): BusState {
    return this.controls[0]?.lifecycle.state ?? 'running';
  }

  get awaitsHandlers(): boolean {
    return this.controls[0]?.lifecycle.awaitsHandlers ?? false;
  }

  get hasTransport(): boolean {
    return [...this.managed.values()].some(({ transport }) => transport !== undefined);
  }

  setBlocked(blocked: boolean): void {
    for (const { lifecycle } of this.controls) lifecycle.setBlocked(blocked);
  }

  create(name: string, options: TypedEventsOptions): unknown {
    if (this.created.has(name)) {
      throw new InvalidArgumentError(
        `The bus ${quote(name)} is registered twice. Call TypedEventsModule.forRoot() or ` +
          'forRootAsync() for it once, in the root module: it is global, so no other module needs ' +
          'to import it. For a second bus, give it a "name" of its own.',
      );
    }
    const busOptions = Object.fromEntries(
      Object.entries(options).filter(([key]) => key in BUS_RULES),
    );
    const withHost = { ...busOptions, [HOST]: this.hostFor(name, options) };
    const bus =
      overriddenValue(this.modules, textTokenOf(name)) ??
      new TypedEventBus(withHost as TypedEventsOptions);
    this.created.add(name);
    this.manage(name, bus, options);
    return bus;
  }

  /**
   * Records the value that the bus's token resolved to: the bus from `create`, or a test's
   * override.
   */
  register(name: string, bus: unknown, options: TypedEventsOptions): object {
    this.buses.set(name, { control: this.manage(name, bus, options), options });
    // Nest stores this result as a provider's value. Return an object rather than `undefined`, so
    // that an app's `instanceDecorator` can wrap the value.
    return { name };
  }

  closingBuses(): ClosingBus[] {
    return Array.from(this.managed, ([{ lifecycle }, options]) => ({
      lifecycle,
      timeout: options.shutdownTimeout ?? DEFAULT_SHUTDOWN_TIMEOUT,
    }));
  }

  /** An app's buses close together, so the longest of their deadlines applies. */
  get shutdownDeadline(): number {
    const deadlines = Array.from(
      this.managed.values(),
      ({ shutdownDeadline, shutdownTimeout = DEFAULT_SHUTDOWN_TIMEOUT }) =>
        shutdownDeadline ?? defaultDeadline(shutdownTimeout),
    );
    return Math.max(0, ...deadlines);
  }

  private manage(name: string, bus: unknown, options: TypedEventsOptions): BusControl | undefined {
    const control = controlOf(bus);
    if (control === undefined || this.managed.has(control)) return control;
    const isLate = this.managed.size > 0 && !this.awaitsHandlers;
    this.managed.set(control, options);
    control.lifecycle.attachToApp(this.hostFor(name, options));
    // Nest runs no hooks for a lazily loaded module, so start such a module's bus right away.
    if (isLate) control.lifecycle.run();
    else if (options.transport !== undefined) this.watchdog.watchProviders(warnAfterOf(options));
    return control;
  }

  private hostFor(busName: string, options: TypedEventsOptions): AppHost {
    const warnAfter = warnAfterOf(options);
    return {
      busName,
      log: this.log,
      contextType: AsyncLocalStorage as AppHost['contextType'],
      monitor: this.watchdog.monitor(warnAfter),
      adviceFor: (site) => this.watchdog.adviceFor(site),
      hasHandlerFor: (name) => this.earlyEvents.hasHandlerFor(busName, name),
      emittedEarly: (name, awaited) => this.earlyEvents.record(busName, name, awaited, warnAfter),
      closed: () => this.earlyEvents.markClosing(busName),
    };
  }
}

function warnAfterOf(options: TypedEventsOptions): number {
  return options.startupWarningAfter ?? DEFAULT_WARNING_AFTER;
}
