import { Inject, Injectable, type OnModuleInit } from '@nestjs/common';
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { AppShutdown } from './app-shutdown.js';
import { BusRegistry } from './bus-registry.js';
import { HandlerDiscovery } from './handler-discovery.service.js';
import { setupWarnings } from './setup-warnings.js';

const ORDER_IGNORED =
  'This version of Nest does not run the hooks of nestjs-typed-events before and after all others. ' +
  'So handlers may be bound after your onModuleInit has run, a wait in onApplicationBootstrap may ' +
  'miss earlier events, and shutdown may close your connections while handlers still run. Upgrade ' +
  'nestjs-typed-events, or go back to a version of Nest that it supports.';

/** Takes the buses through the app's startup, and begins each shutdown. */
@Injectable()
export class AppLifecycle implements OnModuleInit {
  /** From the first `close()` until the app is initialised again. */
  shutdown: AppShutdown | undefined;
  /** Set while a startup waits for that close. A further startup or close takes its turn after it. */
  private finishing: Promise<void> | undefined;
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
    if (registry.awaitsHandlers && !this.shutdown && !this.finishing) {
      for (const warning of setupWarnings(this.modules, registry)) registry.log.error(warning);
    }
    while (this.shutdown || this.finishing) await (this.finishing ??= this.finishShutdown());
    try {
      const closed = controls.filter(({ lifecycle }) => lifecycle.state === 'closed');
      for (const { lifecycle } of controls) lifecycle.open();
      registry.earlyEvents.end();
      const replays = this.discovery.bindNew(closed);
      for (const { lifecycle } of controls) lifecycle.start();
      for (const replay of replays) replay();
      await Promise.all(controls.map((control) => control.ready()));
      registry.watchdog.watchHooks();
    } catch (error) {
      // Nest does not close an app that failed to start.
      registry.watchdog.stop();
      await Promise.all(controls.map((control) => control.disconnect()));
      throw error;
    }
  }

  /** After the last `onApplicationBootstrap`. */
  started(): void {
    for (const { lifecycle } of this.registry.controls) lifecycle.run();
    this.registry.watchdog.stop();
  }

  /** Before the first `onModuleDestroy`, at each `close()`. */
  async beginShutdown(): Promise<void> {
    const { registry, http } = this;
    while (this.finishing) await Promise.allSettled([this.finishing]);
    registry.earlyEvents.lose();
    this.shutdown ??= new AppShutdown(registry.closing(), registry.shutdownDeadline, () =>
      http.httpAdapter?.getHttpServer(),
    );
    registry.watchdog.stop();
    await this.shutdown.beforeDestroyHooks();
  }

  /** Which hook module Nest calls first at shutdown depends on its version, so that is noted. */
  isFirstAtShutdown(module: object): boolean {
    return (this.firstAtShutdown ??= module.constructor) === module.constructor;
  }

  private async finishShutdown(): Promise<void> {
    const { shutdown } = this;
    this.shutdown = undefined;
    try {
      await shutdown?.finish();
      this.discovery.reset();
    } finally {
      this.finishing = undefined;
    }
  }
}
