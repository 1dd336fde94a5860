import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { Shutdown } from '../core/internal.js';
import { describeFailure, noop } from '../core/shared.js';
import { AppShutdown, exemptFromDrain } from './shutdown/app-shutdown.js';
import { asyncStack } from './common/async-stack.js';
import { BusRegistry } from './registry/bus-registry.js';
import { HandlerDiscovery } from './discovery/handler-discovery.service.js';
import { setupWarnings } from './registry/setup-warnings.js';

const ORDER_IGNORED =
  'This version of Nest does not run the hooks of nestjs-typed-events before and after all others. ' +
  'So handlers may be bound after your onModuleInit has run, a wait in onApplicationBootstrap may ' +
  'miss earlier events, and shutdown may close your connections while handlers still run. Upgrade ' +
  'nestjs-typed-events, or go back to a version of Nest that it supports.';

/** Takes the buses through the app's startup, and begins each shutdown. */
@Injectable()
export class AppLifecycle implements OnModuleInit {
  /** From the first `close()` until the app is initialised again. */
  private shutdown: AppShutdown | undefined;
  private lastTurn: Promise<unknown> = Promise.resolve();
  private hasBegun = false;
  private firstAtShutdown: unknown;

  constructor(
    @Inject(BusRegistry) private readonly registry: BusRegistry,
    @Inject(HandlerDiscovery) private readonly discovery: HandlerDiscovery,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(HttpAdapterHost) private readonly http: HttpAdapterHost,
  ) {}

  /** Nest's own order would run this before `start`, whose module imports this one's. */
  onModuleInit(): void {
    if (!this.hasBegun) this.registry.log.error(ORDER_IGNORED);
  }

  /** Before any `onModuleInit` of the app. */
  async start(): Promise<void> {
    this.hasBegun = true;
    const { registry } = this;
    const { controls } = registry;
    try {
      await this.inTurn(() => this.open());
      await Promise.all(controls.map((control) => control.ready()));
      registry.watchdog.watchHooks();
    } catch (error) {
      // Nest does not close an app that failed to start.
      registry.watchdog.stop();
      await Promise.all(controls.map((control) => control.disconnect()));
      throw error;
    }
  }

  /** Before the first `onApplicationBootstrap`. */
  beginBootstrapHooks(): void {
    this.registry.watchdog.beginBootstrapHooks();
  }

  /** After the last `onApplicationBootstrap`. */
  started(): void {
    for (const { lifecycle } of this.registry.controls) lifecycle.run();
    this.registry.watchdog.stop();
  }

  /** Before the first `onModuleDestroy`, at each `close()`. */
  async beginShutdown(): Promise<void> {
    const { registry, http } = this;
    const begun = this.inTurn(() => {
      registry.earlyEvents.lose();
      registry.watchdog.stop();
      return (this.shutdown ??= new AppShutdown(registry.closing(), registry.shutdownDeadline, () =>
        http.httpAdapter?.getHttpServer(),
      ));
    });
    // Ahead of its turn, since an earlier step may be waiting for that very handler.
    exemptFromDrain(registry.closing(), await asyncStack());
    await (await begun).beforeDestroyHooks();
    await this.lastTurn;
  }

  /** A later step. If a startup overtakes the close, the next hooks wait until it has reopened the buses. */
  async continueShutdown(step: (shutdown: AppShutdown) => Promise<void>): Promise<void> {
    if (this.shutdown !== undefined) await step(this.shutdown);
    await this.lastTurn;
  }

  /** Which hook module Nest calls first at shutdown depends on its version, so that is noted. */
  isFirstAtShutdown(module: object): boolean {
    return (this.firstAtShutdown ??= module.constructor) === module.constructor;
  }

  /** The apps of one testing module share its buses, so their startups and closes take turns. */
  private inTurn<Result>(step: () => Result | Promise<Result>): Promise<Result> {
    const result = this.lastTurn.then(step);
    this.lastTurn = result.catch(noop);
    return result;
  }

  /** Sees any close to its end, and then opens the buses and binds their handlers. */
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
    const closing = registry.closing().filter(({ lifecycle }) => lifecycle.isLosingHandlers);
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
