import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { getEmitterToken, OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { boot, compiled, hooks } from '../support/app.js';
import { turn } from '../support/helpers.js';
import { describeOnEachTransport } from './each-transport.js';

describeOnEachTransport('a Nest app', (server) => {
  const bootApp = (metadata) => boot(metadata, { transport: server.transport() });

  it('delivers to a group every event published from factories and lifecycle hooks', async () => {
    const heard = { everywhere: [], group: [] };
    @Injectable()
    class Hooks {
      constructor(readonly bus: TypedEventBus) {}
      onModuleInit() {
        this.bus.publish('step', 'init');
      }
      onApplicationBootstrap() {
        return this.bus.publish('step', 'bootstrap');
      }
      onModuleDestroy() {
        this.bus.publish('step', 'destroy');
      }
      onApplicationShutdown() {
        this.bus.publish('step', 'shutdown');
      }
      @OnEvent('step') all(step) {
        heard.everywhere.push(step);
      }
      @OnEvent('step', { group: 'g' }) async one(step) {
        heard.group.push(step);
        await turn();
      }
    }
    const factory = {
      provide: 'early',
      inject: [TypedEventBus],
      useFactory: (bus) => bus.waitFor('step', { trigger: () => bus.publish('step', 'factory') }),
    };
    const { app, logs } = await bootApp({ providers: [Hooks, factory] });
    await server.drained();
    await server.until(() => heard.everywhere.length === 3);
    await app.close();
    const started = ['factory', 'init', 'bootstrap'];
    expect(heard).toEqual({ everywhere: started, group: started });
    expect(logs.error).toEqual([]);
    expect(await server.published()).toBe(5);

    await bootApp({ providers: [Hooks] });
    await server.drained();
    expect(heard.group.slice(3, 5)).toEqual(['destroy', 'shutdown']);
  });

  it("delivers a group's backlog only after the bootstrap hooks have run, on every start", async () => {
    const steps = [];
    class Jobs {
      @OnEvent('job', { group: 'g' }) run() {
        steps.push('job');
      }
    }
    const slow = hooks({
      async onApplicationBootstrap(bus) {
        for (const _ of [1, 2, 3]) await bus.publish('other');
        steps.push('connected');
      },
    });
    await (await server.member('job', () => {})).bus.close();
    const transport = server.transport();
    const { module, logs } = await compiled({ providers: [Jobs, slow] }, { transport });
    for (const _ of [1, 2]) {
      await server.fill('job', 1);
      const app = await module.createNestApplication().init();
      await server.drained();
      await app.close();
      expect(steps.splice(0)).toEqual(['connected', 'job']);
      expect(logs.error).toEqual([]);
    }
  });

  it('delivers a published reply during shutdown to waitFor() but not to listeners', async () => {
    const { bus: service } = await server.member('ask', () => service.publish('answer', 42));
    const seen = [];
    const asker = hooks({
      beforeApplicationShutdown: async (bus) =>
        seen.push(
          await bus.waitFor('answer', { trigger: () => bus.publish('ask') }).catch(() => 'closed'),
        ),
    });
    const { app, bus } = await bootApp({ providers: [asker] });
    bus.on('answer', () => seen.push('listener'));
    await app.close();
    expect(seen).toEqual([42]);
  });

  it('keeps the events of named buses apart, even for groups with the same name', async () => {
    const transport = server.transport();
    const { app, bus } = await boot(
      { imports: [TypedEventsModule.forRoot({ name: 'other', transport })] },
      { transport },
    );
    const buses = { default: bus, other: app.get(getEmitterToken('other')) };
    const heard = [];
    for (const [name, each] of Object.entries(buses)) {
      each.on('a', (sender) => heard.push(`group on ${name} from ${sender}`), { group: 'g' });
      each.on('a', (sender) => heard.push(`listener on ${name} from ${sender}`));
      await each.ready();
    }
    for (const [name, each] of Object.entries(buses)) await each.publish('a', name);
    await server.until(() => heard.length >= 4);
    await app.close();
    expect(heard.sort()).toEqual([
      'group on default from default',
      'group on other from other',
      'listener on default from default',
      'listener on other from other',
    ]);
  });

  it('requires the bus option in deadLetters() when two buses share a transport', async () => {
    const transport = server.transport();
    await boot(
      { imports: [TypedEventsModule.forRoot({ name: 'other', transport })] },
      { transport },
    );
    await expect(transport.deadLetters()).rejects.toThrow('needs the option "bus"');
    expect(await transport.deadLetters({ bus: 'default' })).toEqual([]);
  });
});
