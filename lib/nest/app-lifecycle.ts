import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { Shutdown } from '../core/internal.js';
import { describeFailure, noop } from '../core/shared.js';
import { AppShutdown, exemptFromDrain } from './shutdown/app-shutdown.js';
import { asyncStack } from './common/async-stack.js';
import { BusRegistry } from './registry/bus-registry.js';
import { HandlerDiscovery } from './discovery/handler-discovery.service.js';
import { setupWarnings } from './registry/setup-warnings.js';

const HOOK_ORDER_IGNORED =
  'This version of Nest does not run the hooks of nestjs-typed-events before and after all others. ' +
  'So handlers may be bound after your onModuleInit has run, a wait in onApplicationBootstrap may ' +
  'miss earlier events, and shutdown may close your connections while handlers still run. Upgrade ' +
  'nestjs-typed-events, or go back to a version of Nest that it supports.';

/** Drives the buses through the app's startup, and creates an `AppShutdown` when the app closes. */
@Injectable()
export class AppLifecycle implements OnModuleInit {
  /** The current shutdown. Set from the first `close()` until the app is initialised again. */
  private shutdown: AppShutdown | undefined;
  private lastOperation: Promise<unknown> = Promise.resolve();
  private hasStartBeenCalled = false;
  private firstAtShutdown: unknown;

  constructor(
    @Inject(BusRegistry) private readonly registry: BusRegistry,
    @Inject(HandlerDiscovery) private readonly discovery: HandlerDiscovery,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(HttpAdapterHost) private readonly http: HttpAdapterHost,
  ) {}

  /**
   * Logs an error if Nest ignored the hook order that `placeModule` set. In that order, `start()`
   * is called before this hook. In Nest's default order, this hook comes first, because the module
   * that calls `start()` imports this provider's module.
   */
  onModuleInit(): void {
    if (!this.hasStartBeenCalled) this.registry.log.error(HOOK_ORDER_IGNORED);
  }

  /** Opens the buses and binds the handlers. Runs before any `onModuleInit` hook of the app. */
  async start(): Promise<void> {
    this.hasStartBeenCalled = true;
    const { registry } = this;
    const { controls } = registry;
    try {
      await this.runExclusive(() => this.open());
      await Promise.all(controls.map((control) => control.ready()));
      registry.watchdog.watchHooks();
    } catch (error) {
      // Nest does not close an app that failed to start, so disconnect the transports here.
      registry.watchdog.stop();
      await Promise.all(controls.map((control) => control.disconnect()));
      throw error;
    }
  }

  /** Runs before the app's first `onApplicationBootstrap` hook. */
  beginBootstrapHooks(): void {
    this.registry.watchdog.beginBootstrapHooks();
  }

  /** Marks the buses as running. Runs after the app's last `onApplicationBootstrap` hook. */
  started(): void {
    for (const { lifecycle } of this.registry.controls) lifecycle.run();
    this.registry.watchdog.stop();
  }

  /** Runs before the app's first `onModuleDestroy` hook, once for each `close()` call. */
  async beginShutdown(): Promise<void> {
    const { registry, http } = this;
    const begun = this.runExclusive(() => {
      registry.earlyEvents.markClosing();
      registry.watchdog.stop();
      return (this.shutdown ??= new AppShutdown(
        registry.closingBuses(),
        registry.shutdownDeadline,
        () => http.httpAdapter?.getHttpServer(),
      ));
    });
    // If an event handler is awaiting this `close()`, stop waiting for that handler. Do so outside
    // `runExclusive`, because an operation queued earlier may be waiting for the same handler.
    exemptFromDrain(registry.closingBuses(), await asyncStack());
    await (await begun).beforeDestroyHooks();
    await this.lastOperation;
  }

  /**
   * Runs one step of the shutdown that `beginShutdown()` started. If `init()` has been called
   * since, skips the step and delays Nest's next shutdown hooks until the buses have reopened.
   */
  async continueShutdown(step: (shutdown: AppShutdown) => Promise<void>): Promise<void> {
    if (this.shutdown !== undefined) await step(this.shutdown);
    await this.lastOperation;
  }

  /**
   * Whether Nest calls `module` before the other of `TypedEventsFirstModule` and
   * `TypedEventsLastModule` at shutdown. The order depends on the Nest version, so the first module
   * to call this method is remembered.
   */
  isFirstAtShutdown(module: object): boolean {
    return (this.firstAtShutdown ??= module.constructor) === module.constructor;
  }

  /**
   * Runs startup and shutdown operations one at a time, because all apps created from one testing
   * module share the same buses.
   */
  private runExclusive<Result>(step: () => Result | Promise<Result>): Promise<Result> {
    const result = this.lastOperation.then(step);
    this.lastOperation = result.catch(noop);
    return result;
  }

  /** Finishes any shutdown in progress, then opens the buses and binds their handlers. */
  private async open(): Promise<void> {
    const { registry, shutdown, discovery } = this;
    const { controls } = registry;
    this.shutdown = undefined;
    if (shutdown === undefined && registry.awaitsHandlers) {
      for (const warning of setupWarnings(this.modules, registry)) registry.log.error(warning);
    }
    const logFailure = (error: unknown): void =>
      registry.log.error(`The close before this startup failed: ${describeFailure(error)}`);
    await shutdown?.finish().catch(logFailure);
    if (shutdown !== undefined) discovery.reset();
    const closing = registry.closingBuses().filter(({ lifecycle }) => lifecycle.isLosingHandlers);
    if (closing.length > 0) await new Shutdown(closing).run().catch(logFailure);
    for (const control of controls) {
      if (control.lifecycle.state === 'closed') discovery.unbind(control);
      control.lifecycle.open();
    }
    registry.earlyEvents.end();
    const replays = discovery.bindNew();
    for (const { lifecycle } of controls) lifecycle.start();
    for (const replay of replays) replay();
  }
}
