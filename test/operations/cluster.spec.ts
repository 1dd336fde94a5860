import { expect, it } from '@jest/globals';
import { Cluster } from 'ioredis';
import { redisStreams } from 'nestjs-typed-events/redis';
import { boot } from '../support/app.js';
import { startCluster } from '../support/cluster.js';
import { freePort } from '../support/free-port.js';
import { range, rejection, turn } from '../support/helpers.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

const STREAM = 'events:{default}:events';

describeWithRedis('Redis Cluster', () => {
  const redis = useRedis();

  /** Publishes a burst every 10 ms. Returns a function that stops and lists the accepted events. */
  function traffic(bus) {
    const sent = [];
    const publish = (n) =>
      bus.publish('x', n).then(
        () => [n],
        () => [],
      );
    const timer = setInterval(() => range(3).forEach(() => sent.push(publish(sent.length))), 10);
    return async () => {
      clearInterval(timer);
      return { count: sent.length, accepted: (await Promise.all(sent)).flat() };
    };
  }

  it("delivers every event in order while the stream's slot migrates to another node and back", async () => {
    const { connection, primaries, ownerOf, slotOf } = await startCluster();
    const handled = [];
    const heard = [];
    const handle = (n) => (n === 'bad' ? Promise.reject(new Error('planned')) : handled.push(n));
    const options = { connection, maxAttempts: 1 };
    const { bus, transport, failures } = await redis.member('x', handle, options);
    await bus.publish('x', 'bad');
    await redis.until(async () => (await transport.status()).deadLetters === 1);
    bus.on('x', (n) => heard.push(n));
    const stop = traffic(bus);

    const slot = await slotOf(STREAM);
    const home = await ownerOf(STREAM);
    const away = primaries.find((node) => node !== home);
    const turnedAway = async (node) =>
      Number(/TRYAGAIN:count=(\d+)/.exec(await node.client.info('errorstats'))?.[1] ?? 0);
    for (const [from, to] of [
      [home, away],
      [away, home],
    ]) {
      await bus.waitForMany('x', 30);
      await to.cluster('SETSLOT', slot, 'IMPORTING', from.id);
      await from.cluster('SETSLOT', slot, 'MIGRATING', to.id);
      for (const key of await from.cluster('GETKEYSINSLOT', slot, 100)) {
        const before = await turnedAway(from);
        await redis.until(async () => (await turnedAway(from)) > before + 2);
        await from.client.migrate('127.0.0.1', to.port, key, 0, 5000);
      }
      for (const node of [to, from]) await node.cluster('SETSLOT', slot, 'NODE', to.id);
    }
    await bus.waitForMany('x', 30);
    const { count, accepted } = await stop();
    expect(accepted).toEqual(range(count));
    await redis.until(() => handled.length >= count && heard.length >= count, 35_000);
    expect(handled).toEqual(range(count));
    expect(heard).toEqual(range(count));
    expect(failures.map(({ error }) => error.message)).toEqual(['planned']);
    expect(await transport.redrive()).toBe(1);
  }, 40_000);

  it.each(['planned', 'crash'])(
    'loses no event whose publish() resolved during a failover (kind: %s)',
    async (kind) => {
      const primary = await (await startCluster()).ownerOf(STREAM);
      // The client's only seed is the node that will fail.
      const seed = { host: '127.0.0.1', port: primary.port };
      const connection = new Cluster([seed], { lazyConnect: true });
      const handled = new Set();
      const heard = [];
      const options = { connection, takeoverAfter: 1000, timeout: 10_000 };
      const { bus, transport } = await redis.member('x', (n) => handled.add(n), options);
      bus.on('x', (n) => heard.push(n));
      const stop = traffic(bus);
      await bus.waitForMany('x', 30);
      if (kind === 'crash') {
        // Break replication, so that the crash loses every write from here on.
        await primary.replica.client.config('SET', 'masterauth', 'wrong');
        await primary.client.call('CLIENT', 'KILL', 'TYPE', 'replica');
        await bus.waitForMany('x', 30);
        primary.server.process.kill('SIGKILL');
      } else {
        await primary.replica.cluster('FAILOVER');
      }
      await primary.replica.server.printed(/Failover election won/);
      await bus.waitForMany('x', 60);
      const { accepted } = await stop();
      await bus.waitFor('end', { trigger: () => bus.publish('end') });
      await redis.until(async () => {
        const [{ behind, pending }] = (await transport.status()).groups;
        return behind + pending === 0;
      }, 35_000);
      const missing = (got) => accepted.filter((n) => !got.has(n));
      expect(missing(handled)).toEqual([]);
      expect(missing(new Set(heard))).toEqual([]);
      expect(heard).toEqual([...new Set(heard)]);
    },
    40_000,
  );

  it('routes each bus to the shard of its hash tag, which is the bus name or a tag in prefix', async () => {
    const { connection, ownerOf, primaries, slotOf } = await startCluster();
    const transport = redisStreams({ connection });
    const owners = [];
    for (const name of ['a', 'b']) {
      const { app } = await boot({}, { name, transport });
      const bus = app.get(`TypedEventBus(${name})`);
      expect(await bus.waitFor('x', { trigger: () => bus.publish('x', name) })).toBe(name);
      owners.push(await ownerOf(`{${name}}`));
      expect(await owners.at(-1).client.xlen(`events:{${name}}:events`)).toBe(1);
      await app.close();
    }
    expect(owners[0]).not.toBe(owners[1]);

    const owner = await ownerOf('{shop}');
    const direct = await redis.bus({ connection: { port: owner.port }, prefix: '{shop}' });
    const { bus } = await redis.bus({ connection, prefix: '{shop}' });
    expect(await direct.bus.waitFor('x', { trigger: () => bus.publish('x', 1) })).toBe(1);

    const other = primaries.find((node) => node !== owner);
    for (const prefix of ['shop', '{shop}']) {
      await expect(redis.bus({ connection: { port: other.port }, prefix })).rejects.toThrow(
        /node of a Redis Cluster.*new Cluster/,
      );
    }
    await expect(redis.bus({ connection, prefix: 'a{}' })).rejects.toThrow('Remove its "{}"');
    expect(connection.status).toBe('wait');

    const hasty = await redis.bus({ connection, prefix: '{shop}', timeout: 500 });
    await owner.cluster('SETSLOT', await slotOf('{shop}'), 'MIGRATING', other.id);
    await expect(hasty.bus.publish('x')).rejects.toThrow('on the move, or its shard down');
  }, 40_000);

  it('batches publish() calls made during a round trip, keeping their order', async () => {
    const { connection, ownerOf } = await startCluster();
    const { bus } = await redis.bus({ connection });
    const { client, server } = await ownerOf(STREAM);
    server.process.kill('SIGSTOP');
    const published = [];
    for (const n of range(200)) {
      published.push(bus.publish('x', n));
      await turn();
    }
    server.process.kill('SIGCONT');
    await Promise.all(published);
    const entries = await client.xrange(STREAM, '-', '+');
    expect(entries.map(([, fields]) => JSON.parse(fields[5])[0])).toEqual(range(200));
    expect(await client.info('commandstats')).toMatch(/cmdstat_eval:calls=\d,/);
  });

  it('rejects with "may have been stored" only the publish() that was sent to a frozen node', async () => {
    const { connection, ownerOf } = await startCluster();
    const { bus } = await redis.bus({ connection, timeout: 500 });
    const { server, replica } = await ownerOf(STREAM);
    for (const node of [replica.server, server]) node.process.kill('SIGSTOP');
    const failures = [];
    for (const n of range(10)) {
      failures.push(rejection(bus.publish('x', n)));
      await turn();
    }
    const messages = (await Promise.all(failures)).map(({ message }) => message);
    for (const node of [replica.server, server]) node.process.kill('SIGCONT');
    expect(messages.filter((message) => message.includes('may have been stored'))).toEqual([
      messages[0],
    ]);
    expect(messages.at(-1)).toContain('It was not sent.');
    expect(messages.join()).not.toMatch(/enableOfflineQueue|maxRetriesPerRequest/);
  });

  it('rejects ready() with the reason when no seed address is a cluster node', async () => {
    const to = (port) => ({
      connection: new Cluster([{ host: '127.0.0.1', port }], { lazyConnect: true }),
    });
    await expect(redis.bus(to(await freePort()))).rejects.toThrow("at the cluster's nodes");
    await expect(redis.bus(to(redis.port))).rejects.toThrow('cluster support disabled');
  });
});
