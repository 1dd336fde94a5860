import { setImmediate } from 'node:timers/promises';
import { Inject, Injectable } from '@nestjs/common';
import { BusRegistry } from './bus-registry.js';
import { HandlerDiscovery } from './handler-discovery.service.js';

/** What the buses do at each step of the app's startup and shutdown. */
@Injectable()
export class AppLifecycle {
  private leader: unknown;

  constructor(
    @Inject(BusRegistry) private readonly registry: BusRegistry,
    @Inject(HandlerDiscovery) private readonly discovery: HandlerDiscovery,
  ) {}

  /** Before any `onModuleInit` of the app. */
  async start(): Promise<void> {
    const { registry } = this;
    const { controls } = registry;
    try {
      if (registry.state === 'building' || controls.length === 0) {
        const replays = this.discovery.bindNew();
        for (const { lifecycle } of controls) lifecycle.start();
        for (const replay of replays) replay();
      }
      await Promise.all(controls.map((control) => control.ready()));
    } catch (error) {
      // Nest does not close an app that failed to start, and a connection would keep it alive.
      registry.watchdog.stop();
      await Promise.all(controls.map((control) => control.disconnect()));
      throw error;
    }
  }

  /** After the last `onApplicationBootstrap`. */
  started(): void {
    this.registry.watchdog.stop();
    for (const { lifecycle } of this.registry.controls) lifecycle.run();
  }

  /** Both before the first `onModuleDestroy` of the app and after its last. */
  async drain(): Promise<void> {
    this.registry.watchdog.stop();
    await this.registry.shutdown().drain();
  }

  /** After the last `beforeApplicationShutdown`. The HTTP server closes next. */
  async endWaits(): Promise<void> {
    await this.drain();
    // The server only drops the connections that are idle as it closes, so the responses that
    // were held by a wait or a stream get to finish first.
    if (this.registry.shutdown().endWatches()) await setImmediate().then(() => setImmediate());
  }

  /** After the last `onApplicationShutdown`. */
  stop(): Promise<void> {
    return this.registry.shutdown().finish();
  }

  /** Which hook module Nest calls first at shutdown depends on its version, so that is noted. */
  leads(module: object): boolean {
    return (this.leader ??= module.constructor) === module.constructor;
  }
}
