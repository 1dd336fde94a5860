import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { inspect } from 'node:util';
import { expect, it, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import { TransportError, TypedEventBus } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';
import { collect, deferred, range, rejection } from '../support/helpers.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

it.each([
  ['missing options', undefined, /needs \{ connection \}/],
  ['a URL in place of the options', 'redis://:hunter2@localhost', /needs \{ connection \}/],
  ['a malformed URL', { connection: 'redis://:hunter2/@local host' }, /percent-encoded/],
  ['an imitation of a Cluster client', { connection: { isCluster: true } }, /Cluster/],
  ['maxAttempts: 0', { connection: {}, maxAttempts: 0 }, /"maxAttempts" .* 0/],
  ['takeoverAfter: Infinity', { connection: {}, takeoverAfter: Infinity }, /"takeoverAfter"/],
  ['an unknown option', { connection: {}, retries: 1 }, /no option "retries"/],
])(
  'redisStreams() throws for %s, with no password in the message',
  (_label, options: any, message) => {
    expect(() => redisStreams(options)).toThrow(message);
    expect(() => redisStreams(options)).not.toThrow('hunter2');
  },
);

describeWithRedis('publishing over Redis', () => {
  const redis = useRedis();

  it("uses the stream entry's id as the event id", async () => {
    const { bus } = await redis.bus();
    const event = await bus.waitFor('a', { envelope: true, trigger: () => bus.publish('a') });
    expect(event.id).toBe((await redis.client.xrange(STREAM, '-', '+'))[0][0]);
  });

  it('delivers the events that were published while the connection was lost', async () => {
    const { bus: sender } = await redis.bus();
    const { bus, failure } = await redis.bus({
      connection: { port: redis.port, host: '127.0.0.1', connectionName: 'victim' },
    });
    const events = collect(bus.iterate('n', { limit: 100 }));
    const clients = String(await redis.client.call('CLIENT', 'LIST'));
    for (const [, id] of clients.matchAll(/^id=(\d+).* name=victim/gm))
      await redis.client.call('CLIENT', 'KILL', 'ID', id);
    await Promise.all(range(100).map((n) => sender.publish('n', n)));
    expect(await events).toEqual(range(100));
    expect(await failure(/Lost the connection/)).toBeInstanceOf(TransportError);
  });

  it('reports how many events a busy instance missed when its backlog is trimmed', async () => {
    const { bus: sender } = await redis.bus();
    const { bus, failure } = await redis.bus();
    const gate = deferred();
    const listener = jest.fn(() => gate.promise);
    bus.on('n', listener);
    await bus.waitFor('n', {
      match: 999,
      trigger: () => Promise.all(range(1000).map((n) => sender.publish('n', n))),
    });
    await Promise.all(range(2000).map((n) => sender.publish('n', 1000 + n)));
    // One instance with a small maxLength trims the stream for every instance.
    await redis.bus({ maxLength: 100 });
    await redis.until(async () => (await redis.client.xlen(STREAM)) < 300);
    expect(listener).toHaveBeenCalledTimes(1000);
    await bus.waitFor('n', { match: 2999, trigger: gate.resolve });
    expect((await failure(/fell behind/)).message).toContain(
      `missed ${3000 - listener.mock.calls.length} events`,
    );
  });

  it('resumes delivery to listeners and groups after reporting that Redis lost the stream', async () => {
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

  it('holds a publish() during an outage until Redis is back or the timeout option expires', async () => {
    const patient = await redis.bus();
    const hasty = await redis.bus({ timeout: 300 });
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

  it('stores a publish() made before ioredis has noticed a dead socket', async () => {
    await redis.client.ping();
    const sockets = [];
    const keep = ({ socket }) => sockets.push(socket);
    subscribe('net.client.socket', keep);
    const { bus } = await redis.bus();
    unsubscribe('net.client.socket', keep);
    expect(sockets.length).toBe(2);
    await bus.publish('a');
    // End the sockets in the same tick as the publish, so that ioredis sees no "close" event first.
    for (const socket of sockets) socket.end();
    await bus.publish('a');
    expect(await redis.client.xlen(STREAM)).toBe(2);
  });

  it('times out publish() when Redis hangs, without blocking close()', async () => {
    const { bus } = await redis.bus({ timeout: 300 });
    redis.signal('SIGSTOP');
    await expect(bus.publish('a')).rejects.toThrow(
      /Cannot publish "a" to Redis.*may have been stored/,
    );
    await bus.close();
  });

  it.each([{ delay: 1000 }, { transaction: {} }])(
    'rejects publishWith(%j), and names the transport that supports the option',
    async (details) => {
      const { bus } = await redis.bus();
      const [option] = Object.keys(details);
      await expect(bus.publishWith(details, 'a')).rejects.toThrow(
        `does not support the option "${option}". Use postgresOutbox()`,
      );
      expect(await redis.client.xlen(STREAM)).toBe(0);
    },
  );

  it('rejects a publish() that Redis refuses, leaving the payload out of the error', async () => {
    const { bus } = await redis.bus();
    await redis.client.config('SET', 'maxmemory', '1');
    const error = await rejection(bus.publish('a', 'secret'));
    expect(error.message).toMatch(/Cannot publish "a" to Redis.*OOM/);
    expect(inspect(error, { depth: 5 })).not.toContain('secret');
  });

  it('stores an in-flight publish() before close() resolves', async () => {
    const client = new Redis(redis.url, { keyPrefix: 'app:', replyMapping: 'resp3' });
    const { bus } = await redis.bus({ connection: client, prefix: 'shop' });
    await bus.waitFor('a', { trigger: () => bus.publish('a') });
    bus.publish('a');
    await bus.close();
    expect(await client.xlen('shop:default:events')).toBe(2);
    await client.quit();
  });

  it("closes the transport's connections on close(), but not the client passed as connection", async () => {
    const client = new Redis(redis.url, { keyPrefix: 'app:', replyMapping: 'resp3' });
    const { bus } = await redis.bus({ connection: client, prefix: 'shop' });
    await bus.waitFor('a', { trigger: () => bus.publish('a') });
    await bus.close();
    // Only `client` and `redis.client` remain.
    await redis.until(async () => /connected_clients:2\b/.test(await client.info('clients')));
    await client.quit();
  });
});
