import {
  type BeforeApplicationShutdown,
  Inject,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { AppLifecycle } from './app-lifecycle.js';
import { BusRegistry } from './registry/bus-registry.js';
import { HandlerDiscovery } from './discovery/handler-discovery.service.js';
import { placeModule } from './common/nest-internals.js';

// The modules in this file are not dynamic, so Nest creates each of them once per app, no matter
// how many buses the app registers.

@Module({
  providers: [BusRegistry, HandlerDiscovery, AppLifecycle],
  exports: [BusRegistry, HandlerDiscovery, AppLifecycle],
})
export class TypedEventsCoreModule {}

/**
 * The shutdown hooks of the two modules below. One module runs before all the app's modules and the
 * other after, so each hook is called at both the start and the end of its phase.
 */
abstract class ShutdownHooks
  implements OnModuleDestroy, BeforeApplicationShutdown, OnApplicationShutdown
{
  constructor(protected readonly lifecycle: AppLifecycle) {}

  async onModuleDestroy(): Promise<void> {
    const { lifecycle } = this;
    await (lifecycle.isFirstAtShutdown(this)
      ? lifecycle.beginShutdown()
      : lifecycle.continueShutdown((shutdown) => shutdown.afterDestroyHooks()));
  }

  async beforeApplicationShutdown(): Promise<void> {
    if (!this.lifecycle.isFirstAtShutdown(this))
      await this.lifecycle.continueShutdown((shutdown) => shutdown.beforeServerCloses());
  }

  async onApplicationShutdown(): Promise<void> {
    const isFirst = this.lifecycle.isFirstAtShutdown(this);
    await this.lifecycle.continueShutdown((shutdown) =>
      isFirst ? shutdown.afterServerClosed() : shutdown.afterShutdownHooks(),
    );
  }
}

@Module({ imports: [TypedEventsCoreModule] })
export class TypedEventsFirstModule
  extends ShutdownHooks
  implements OnModuleInit, OnApplicationBootstrap
{
  constructor(
    @Inject(AppLifecycle) lifecycle: AppLifecycle,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    super(lifecycle);
    placeModule(modules, TypedEventsFirstModule, 'first');
  }

  onModuleInit(): Promise<void> {
    return this.lifecycle.start();
  }

  onApplicationBootstrap(): void {
    this.lifecycle.beginBootstrapHooks();
  }
}

@Module({ imports: [TypedEventsCoreModule] })
export class TypedEventsLastModule extends ShutdownHooks implements OnApplicationBootstrap {
  constructor(
    @Inject(AppLifecycle) lifecycle: AppLifecycle,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    super(lifecycle);
    placeModule(modules, TypedEventsLastModule, 'last');
  }

  onApplicationBootstrap(): void {
    this.lifecycle.started();
  }
}
