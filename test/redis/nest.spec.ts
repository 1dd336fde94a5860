import { inspect } from 'node:util';
import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { getEmitterToken, OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { redisStreams } from 'nestjs-typed-events/redis';
import { recordEvents } from 'nestjs-typed-events/testing';
import request from 'supertest';
import { AppModule } from '../../sample/src/app.module.js';
import { boot, compiled, hooks, httpApp } from '../support/app.js';
import { freePort } from '../support/free-port.js';
import { rejection, turn } from '../support/helpers.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

describeWithRedis('a Nest app on Redis', () => {
  const redis = useRedis();
  const bootOn = (connection, metadata = {}) =>
    boot(metadata, { transport: redisStreams({ connection }) });

  it('fails to boot when Redis is unreachable, leaving the password out of the error', async () => {
    const port = await freePort();
    const error = await rejection(bootOn(`redis://:hunter2@127.0.0.1:${port}`));
    expect(error.message).toMatch(
      `Cannot connect to Redis at 127.0.0.1:${port}: connect ECONNREFUSED`,
    );
    expect(inspect(error, { depth: 9, showHidden: true })).not.toContain('hunter2');
  });

  it('fails to boot on a wrong password, leaving the password out of the error', async () => {
    await redis.client.config('SET', 'requirepass', 'other');
    const error = await rejection(
      bootOn({ host: '127.0.0.1', port: redis.port, password: 'hunter2' }),
    );
    expect(error.message).toMatch(/Cannot connect to Redis.*WRONGPASS/);
    expect(inspect(error, { depth: 9, showHidden: true })).not.toContain('hunter2');
  });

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
    const { app, logs } = await bootOn(redis.url, { providers: [Hooks, factory] });
    await redis.drained();
    await redis.until(() => heard.everywhere.length === 3);
    await app.close();
    const started = ['factory', 'init', 'bootstrap'];
    expect(heard).toEqual({ everywhere: started, group: started });
    expect(logs.error).toEqual([]);
    expect(await redis.client.xlen(STREAM)).toBe(5);

    await bootOn(redis.url, { providers: [Hooks] });
    await redis.drained();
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
    await (await redis.member('job', () => {})).bus.close();
    const transport = redisStreams({ connection: redis.url });
    const { module, logs } = await compiled({ providers: [Jobs, slow] }, { transport });
    for (const _ of [1, 2]) {
      await redis.fill('job', 1);
      const app = await module.createNestApplication().init();
      await redis.drained();
      await app.close();
      expect(steps.splice(0)).toEqual(['connected', 'job']);
      expect(logs.error).toEqual([]);
    }
  });

  it('delivers a published reply during shutdown to waitFor() but not to listeners', async () => {
    const { bus: service } = await redis.member('ask', () => service.publish('answer', 42));
    const seen = [];
    const asker = hooks({
      beforeApplicationShutdown: async (bus) =>
        seen.push(
          await bus.waitFor('answer', { trigger: () => bus.publish('ask') }).catch(() => 'closed'),
        ),
    });
    const { app, bus } = await bootOn(redis.url, { providers: [asker] });
    bus.on('answer', () => seen.push('listener'));
    await app.close();
    expect(seen).toEqual([42]);
  });

  it('stores each named bus in a separate stream, with the name escaped in the key', async () => {
    const transport = redisStreams({ connection: redis.url });
    const { app, bus } = await boot(
      { imports: [TypedEventsModule.forRoot({ name: 'a:{b} *', transport })] },
      { transport },
    );
    await bus.publish('a');
    await app.get(getEmitterToken('a:{b} *')).publish('a');
    expect((await redis.client.keys('*')).sort()).toEqual([
      'events:a%3A%7Bb%7D%20*:events',
      STREAM,
    ]);
  });

  it('requires the bus option in deadLetters() when two buses share a transport', async () => {
    const transport = redisStreams({ connection: redis.url });
    await boot(
      { imports: [TypedEventsModule.forRoot({ name: 'other', transport })] },
      { transport },
    );
    await expect(transport.deadLetters()).rejects.toThrow('needs the option "bus"');
    expect(await transport.deadLetters({ bus: 'default' })).toEqual([]);
  });

  it('sends one mail per order when the sample app runs as two replicas', async () => {
    process.env.REDIS_URL = redis.url;
    const apps = [];
    for (const _ of [1, 2]) apps.push((await httpApp({ imports: [AppModule] }, null)).app);
    delete process.env.REDIS_URL;
    const recorders = apps.map((app) => recordEvents(app));
    for (const app of apps) await app.listen(0, '127.0.0.1');
    const { body } = await request(apps[0].getHttpServer())
      .post('/orders')
      .send({ sku: 'kettle', quantity: 1, email: 'buyer@example.com' })
      .expect(201);
    await Promise.all(
      recorders.map((events) => events.waitFor('order.paid').then(() => events.settled())),
    );
    await redis.until(() => recorders.some((events) => events.payloads('mail.sent').length > 0));
    for (const app of apps)
      await request(app.getHttpServer())
        .get('/orders')
        .expect([{ ...body, status: 'paid' }]);
    expect(recorders.flatMap((events) => events.payloads('mail.sent'))).toHaveLength(1);
  });
});
