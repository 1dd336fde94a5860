import { inspect } from 'node:util';
import { expect, it } from '@jest/globals';
import { getEmitterToken, OnEvent, TypedEventsModule } from 'nestjs-typed-events';
import { redisStreams } from 'nestjs-typed-events/redis';
import { recordEvents } from 'nestjs-typed-events/testing';
import request from 'supertest';
import { AppModule } from '../../sample/src/app.module.js';
import { boot, httpApp } from '../support/app.js';
import { freePort } from '../support/free-port.js';
import { rejection } from '../support/helpers.js';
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

  it('fails to boot when a handler has both group and key', async () => {
    class Ledger {
      @OnEvent('paid', { group: 'g', key: (id) => id }) book() {}
    }
    await expect(bootOn(redis.url, { providers: [Ledger] })).rejects.toThrow(
      /Ledger.book has both "group" and "key".*postgresOutbox\(\)/,
    );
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
