import { setImmediate } from 'node:timers/promises';
import { Inject, Injectable } from '@nestjs/common';
import type { Engine } from '../core/engine.js';
import { deliveryOf, type Envelope } from '../core/envelope.js';
import type { Subscription } from '../core/listeners/subscription.js';
import { dismantle, drain } from '../core/shutdown.js';
import { BusRegistry } from './bus-registry.js';
import { HandlerDiscovery } from './handler-discovery.service.js';

/** What the buses do at each step of the app's startup and shutdown. */
@Injectable()
export class AppLifecycle {
  private readonly halfway = new Set<string>();

  constructor(
    @Inject(BusRegistry) private readonly registry: BusRegistry,
    @Inject(HandlerDiscovery) private readonly discovery: HandlerDiscovery,
  ) {}

  /** Before any `onModuleInit` of the app. */
  async start(): Promise<void> {
    const { registry } = this;
    const { engines } = registry;
    try {
      if (!registry.bound) {
        // Taken first: what a handler emits from here on reaches the others directly.
        const backlogs = engines.map((engine) => engine.memory.startupEvents());
        const handlers = this.discovery.bindNew();
        registry.bound = registry.watchdog.hooksAreRunning = true;
        engines.forEach((engine, index) => replay(engine, backlogs[index]!, handlers));
      }
      await Promise.all(engines.map(({ publisher }) => publisher.ready()));
    } catch (error) {
      // Nest does not close an app that failed to start, and a connection would keep it alive.
      registry.watchdog.stop();
      await Promise.all(engines.map(({ publisher }) => publisher.close()));
      throw error;
    }
  }

  /** After the last `onApplicationBootstrap`. */
  started(): void {
    this.registry.endStartup();
  }

  /** Both before the first `onModuleDestroy` of the app and after its last. */
  async drain(): Promise<void> {
    this.registry.endStartup();
    await drain(this.registry.closing());
  }

  /** Around the app's `beforeApplicationShutdown` hooks. The HTTP server closes next. */
  async endWaits(): Promise<void> {
    if (!this.isSecondCall('endWaits')) return;
    await this.drain();
    const tables = this.registry.engines.map(({ watchers }) => watchers);
    const endsAny = tables.some((table) => table.size > 0);
    for (const table of tables) table.close();
    // The server only drops the connections that are idle as it closes, so the responses that
    // were held by a wait or a stream get to finish first.
    if (endsAny) await setImmediate().then(() => setImmediate());
  }

  /** Around the app's `onApplicationShutdown` hooks. */
  async stop(): Promise<void> {
    if (!this.isSecondCall('stop')) return;
    await this.drain();
    await Promise.all(this.registry.engines.map(dismantle));
  }

  /** Which hook module runs last at shutdown depends on Nest's version, so the calls are counted. */
  private isSecondCall(step: string): boolean {
    if (this.halfway.delete(step)) return true;
    this.halfway.add(step);
    return false;
  }
}

/** Gives the handlers what constructors and factories emitted. Everything else has had it. */
function replay(engine: Engine, backlog: Envelope[], handlers: ReadonlySet<Subscription>): void {
  for (const event of backlog) {
    const { name, args } = event;
    const delivery = deliveryOf(event);
    const route = engine.listeners.route(name);
    // A group with a member from before the binding has had the event too.
    const served = route
      .filter((entry) => !handlers.has(entry))
      .map(({ options }) => options.group);
    const owed = route.filter(
      (entry) =>
        handlers.has(entry) && !(entry.options.group && served.includes(entry.options.group)),
    );
    engine.dispatcher.callAll(engine.takeTurns(owed, args, delivery), name, args, delivery);
  }
}
