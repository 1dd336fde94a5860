import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { inspect } from 'node:util';
import { expect, it, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import { TransportError, TypedEventBus } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';
import { z } from 'zod';
import { collect, deferred, range, rejection } from '../support/helpers.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';
import { travellingPayload } from '../support/travelling.js';

it.each([
  [undefined, /needs \{ connection \}/],
  ['redis://:hunter2@localhost', /needs \{ connection \}/],
  [{ connection: 'redis://:hunter2/@local host' }, /percent-encoded/],
  [{ connection: { isCluster: true } }, /Cluster/],
  [{ connection: {}, maxAttempts: 0 }, /"maxAttempts" .* 0/],
  [{ connection: {}, takeoverAfter: Infinity }, /"takeoverAfter"/],
  [{ connection: {}, retries: 1 }, /no option "retries"/],
])('refuses bad options without showing a password (%#)', (options: any, message) => {
  expect(() => redisStreams(options)).toThrow(message);
  expect(() => redisStreams(options)).not.toThrow('hunter2');
});

describeWithRedis('publishing over Redis', () => {
  const redis = useRedis();

  it('reaches every running instance, the publisher too, once and in order', async () => {
    const { bus: sender } = await redis.bus();
    await sender.publish('n', 'before the other started');
    await sender.waitFor('sync', { trigger: () => sender.publish('sync') });
    const { bus: other } = await redis.bus();
    const streams = [sender, other].map((bus) => collect(bus.iterate('n', { endOn: 'end' })));
    sender.emit('n', 'local');
    await Promise.all([...range(1000).map((n) => sender.publish('n', n)), sender.publish('end')]);
    expect(await Promise.all(streams)).toEqual([['local', ...range(1000)], range(1000)]);
  });

  it('delivers values as they were sent, parsed once, with an id', async () => {
    const schemas = { doubled: z.number().transform((n) => n * 2) };
    const { bus } = await redis.bus({}, { schemas });
    const event = await bus.waitFor('a "b"\n', {
      envelope: true,
      trigger: () => bus.publish('a "b"\n', travellingPayload(), undefined),
    });
    expect(event.args).toStrictEqual([travellingPayload(), undefined]);
    expect(event).toMatchObject({
      id: (await redis.client.xrange(STREAM, '-', '+'))[0][0],
      attempt: 1,
    });
    expect(await bus.waitFor('doubled', { trigger: () => bus.publish('doubled', 2) })).toBe(4);
  });

  it('refuses at publish what cannot travel, and stores none of it', async () => {
    const { bus } = await redis.bus({ maxEventSize: 100 }, { schemas: { n: z.number() } });
    await expect(bus.publish('a', 'x'.repeat(100))).rejects.toThrow(
      /takes 1\d\d bytes, and "maxEventSize" is 100/,
    );
    await expect(bus.publish('a', { run() {} })).rejects.toThrow('payload.run is a function');
    await expect((bus as any).publish(Symbol('s'))).rejects.toThrow('Use a string name');
    await expect(bus.publish('n', 'one')).rejects.toThrow('fails its schema');
    expect(await redis.client.xlen(STREAM)).toBe(0);
  });

  it('catches up after a lost connection, and reports the loss', async () => {
    const [{ bus: sender }, { bus, failure }] = [
      await redis.bus(),
      await redis.bus({
        connection: { port: redis.port, host: '127.0.0.1', connectionName: 'victim' },
      }),
    ];
    const events = collect(bus.iterate('n', { limit: 100 }));
    const clients = String(await redis.client.call('CLIENT', 'LIST'));
    for (const [, id] of clients.matchAll(/^id=(\d+).* name=victim/gm))
      await redis.client.call('CLIENT', 'KILL', 'ID', id);
    await Promise.all(range(100).map((n) => sender.publish('n', n)));
    expect(await events).toEqual(range(100));
    expect(await failure(/Lost the connection/)).toBeInstanceOf(TransportError);
  });

  it('leaves a backlog in Redis while its listeners are busy, and says when that is trimmed', async () => {
    const [{ bus: sender }, { bus, failure }] = [await redis.bus(), await redis.bus()];
    const gate = deferred();
    const listener = jest.fn(() => gate.promise);
    bus.on('n', listener);
    await bus.waitFor('n', {
      match: 999,
      trigger: () => Promise.all(range(1000).map((n) => sender.publish('n', n))),
    });
    await Promise.all(range(2000).map((n) => sender.publish('n', 1000 + n)));
    // An instance that keeps little trims the stream for all.
    await redis.bus({ maxLength: 100 });
    await redis.until(async () => (await redis.client.xlen(STREAM)) < 300);
    expect(listener).toHaveBeenCalledTimes(1000);
    await bus.waitFor('n', { match: 2999, trigger: gate.resolve });
    expect((await failure(/fell behind/)).message).toContain(
      `missed ${3000 - listener.mock.calls.length} events`,
    );
  });

  it('says when Redis has lost the stream, and goes on, groups too', async () => {
    const { bus, failure } = await redis.bus({ takeoverAfter: 100 });
    const handled = new TypedEventBus({ retain: 'n' });
    bus.on('n', (n) => handled.emit('n', n), { group: 'g' });
    await bus.waitFor('n', { trigger: () => bus.publish('n', 1) });
    await redis.drained();
    await redis.kill();
    await redis.start();
    await failure(/has lost entries/);
    await bus.waitFor('n', { match: 2, trigger: () => bus.publish('n', 2) });
    expect(await handled.waitFor('n', { match: 2 })).toBe(2);
  });

  it('holds a publish through a short outage, and rejects it in a long one', async () => {
    const [patient, hasty] = [await redis.bus(), await redis.bus({ timeout: 300 })];
    await redis.kill();
    await Promise.all([patient, hasty].map(({ failure }) => failure(/Lost the connection/)));
    const held = patient.bus.publish('a', 'held');
    await expect(hasty.bus.publish('a', 'refused')).rejects.toThrow(
      /Cannot reach Redis at 127.0.0.1.*300 ms/,
    );
    await redis.start();
    await held;
    await hasty.bus.close();
    expect(await redis.client.xlen(STREAM)).toBe(1);
  });

  it('holds a publish that comes before ioredis has noticed a dead socket', async () => {
    await redis.client.ping();
    const sockets = [];
    const keep = ({ socket }) => sockets.push(socket);
    subscribe('net.client.socket', keep);
    const { bus } = await redis.bus();
    unsubscribe('net.client.socket', keep);
    expect(sockets.length).toBe(2);
    await bus.publish('a');
    // In the same tick as the publish below, so no "close" event comes between them.
    for (const socket of sockets) socket.end();
    await bus.publish('a');
    expect(await redis.client.xlen(STREAM)).toBe(2);
  });

  it('rejects a publish, and closes, when Redis hangs', async () => {
    const { bus } = await redis.bus({ timeout: 300 });
    redis.signal('SIGSTOP');
    await expect(bus.publish('a')).rejects.toThrow(
      /Cannot publish "a" to Redis.*may have been stored/,
    );
    await bus.close();
  });

  it('rejects a publish that Redis refuses, without the payload', async () => {
    const { bus } = await redis.bus();
    await redis.client.config('SET', 'maxmemory', '1');
    const error = await rejection(bus.publish('a', 'secret'));
    expect(error.message).toMatch(/Cannot publish "a" to Redis.*OOM/);
    expect(inspect(error, { depth: 5 })).not.toContain('secret');
  });

  it('bounds what waits for Redis', async () => {
    const { bus, failures } = await redis.bus();
    for (let n = 0; n < 100_000; n++) bus.publish('a');
    await expect(bus.publish('a')).rejects.toThrow('100000 events');
    await bus.close();
    expect([await redis.client.xlen(STREAM), failures]).toEqual([100_000, []]);
  });

  it('stores what is in flight at close, and closes only its own connections', async () => {
    const client = new Redis(redis.url, { keyPrefix: 'app:', replyMapping: 'resp3' });
    const { bus } = await redis.bus({ connection: client, prefix: 'shop' });
    await bus.waitFor('a', { trigger: () => bus.publish('a') });
    bus.publish('a');
    await bus.close();
    expect(await client.xlen('shop:default:events')).toBe(2);
    await redis.until(async () => /connected_clients:2\b/.test(await client.info('clients')));
    await client.quit();
  });
});
