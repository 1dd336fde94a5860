import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, it, jest } from '@jest/globals';
import { range, rejection } from '../support/helpers.js';
import { runScript } from '../support/child.js';
import { freePort } from '../support/free-port.js';
import { proxyTo } from '../support/proxy.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

const worker = (...args) => runScript(new URL('fixtures/worker.js', import.meta.url), args);

describeWithRedis('the Redis transport under faults', () => {
  const redis = useRedis('--enable-debug-command', 'local');
  const { member } = redis;
  const publishAll = (bus, name, values) =>
    Promise.all(values.map((value) => bus.publish(name, value)));

  it('handles each event once after FLUSHALL, in a group with overlapping selectors', async () => {
    let seen = [];
    const start = () =>
      member(['order.*', 'order.created'], (n) => seen.push(n), { takeoverAfter: 400 });
    const { bus } = await start();
    await start();
    for (let round = 0; round < 4; round++) {
      await Promise.all([
        publishAll(bus, 'order.created', range(100 + round)),
        redis.client.flushall(),
      ]);
      await bus.publish('order.created', -1);
      await redis.until(async () => (await redis.groups()).length === 2);
      await redis.drained();
      seen = [];
      for (const n of range(10))
        await publishAll(
          bus,
          'order.created',
          range(20).map((k) => 20 * n + k),
        );
      await redis.drained();
      expect(seen.sort((a, b) => a - b)).toEqual(range(200));
    }
  });

  const addAheadOfClock = (args) =>
    redis.client.xadd(STREAM, `${Date.now() + 3_600_000}-0`, 'v', '1', 'name', 'n', 'args', args);

  it.each(['restart', 'flush'])(
    'delivers every new event when a %s makes stream ids go backwards',
    async (fault) => {
      const grouped = [];
      const everywhere = [];
      const { bus, failure } = await member('n', (n) => grouped.push(n), { takeoverAfter: 400 });
      bus.on('n', (n) => everywhere.push(n));
      await addAheadOfClock('[-1]');
      await redis.until(() => grouped.length + everywhere.length === 2);
      if (fault === 'flush') await redis.client.flushall();
      else await redis.kill().then(redis.start);
      await publishAll((await redis.bus()).bus, 'n', range(200));
      await failure(/has lost entries/);
      await redis.until(() => grouped.length + everywhere.length >= 402);
      expect(grouped).toEqual([-1, ...range(200)]);
      expect(everywhere).toEqual([-1, ...range(200)]);
    },
  );

  it('starts a new group at the end of a stream whose ids are ahead of the clock', async () => {
    await addAheadOfClock('["old"]');
    const listener = jest.fn();
    const { bus } = await member('n', listener);
    await bus.publish('n', 'new');
    await redis.drained();
    expect(listener.mock.calls).toEqual([['new']]);
  });

  it('never falls back to database 0 when Redis refuses SELECT', async () => {
    await expect(redis.bus({ connection: `${redis.url}/16` })).rejects.toThrow(
      /Cannot select database 16.*out of range/,
    );
    const { bus, failure } = await redis.bus({ connection: `${redis.url}/3`, timeout: 300 });
    await redis.client.call('ACL', 'SETUSER', 'default', '-select');
    await redis.cut();
    await failure(/Lost the connection/);
    // So far only the reading connection may have noticed the cut. The first publish makes the
    // writing connection notice too.
    await expect(bus.publish('a')).rejects.toThrow(/Cannot (reach|publish)/);
    await expect(bus.publish('a')).rejects.toThrow('Cannot reach');
    await redis.client.call('ACL', 'SETUSER', 'default', '+select');
    while (
      await bus.publish('a').then(
        () => false,
        () => true,
      )
    );
    expect((await redis.client.info('keyspace')).match(/db\d+/g)).toEqual(['db3']);
  });

  it('recovers from a backlog that has filled maxmemory, by trimming handled events', async () => {
    await (await member('x', () => {})).bus.close();
    await redis.fill('x', 4000, 2000);
    await redis.client.config('SET', 'maxmemory', (await redis.stat('used_memory')) - 500_000);
    const sender = await redis.bus();
    await expect(sender.bus.publish('x')).rejects.toThrow('OOM');
    expect(await redis.client.xlen(STREAM)).toBe(4000);

    const listener = jest.fn();
    const { bus, failures } = await member(['x', 'added'], listener);
    await redis.drained();
    for (let round = 0; round < 80; round++) {
      await publishAll(
        bus,
        'x',
        range(100).map(() => 'a'.repeat(2000)),
      );
      await redis.until(() => listener.mock.calls.length === 4100 + 100 * round);
    }
    expect(failures).toEqual([]);
    expect(redis.warnings).toEqual([expect.stringMatching(/out of memory.*"maxLength"/)]);
  });

  it.each([2, 5])(
    'dead-letters only the poison message that kills the process (maxAttempts %i)',
    async (maxAttempts) => {
      await (await member('x', () => {})).bus.close();
      const { bus, transport } = await redis.bus();
      await publishAll(bus, 'x', [...range(7), 'poison', ...range(8).map((n) => 7 + n)]);
      let output = '';
      let isDone = false;
      let child: ReturnType<typeof worker>;
      // The restarts also stop if the wait fails, and `await drained` then reports the failure.
      const drained = redis.drained(55_000);
      const stopRestarting = () => {
        isDone = true;
        child.process.kill();
      };
      drained.then(stopRestarting, stopRestarting);
      while (!isDone) {
        child = worker('poison', redis.url, String(maxAttempts));
        output += (await child.exited).output;
      }
      await drained;
      expect((await transport.deadLetters()).map(({ payload }) => payload)).toEqual(['poison']);
      expect(new Set(output.match(/\d+/g)).size).toBe(15);
    },
    60_000,
  );

  it('keeps concurrent publishes in order while the script cache is flushed', async () => {
    const { bus } = await redis.bus();
    const sent = [];
    for (let n = 0; n < 3000; n += 10) {
      sent.push(...range(10).map((k) => bus.publish('n', n + k)));
      if (n % 100 === 0) sent.push(redis.client.script('FLUSH'));
      await new Promise(setImmediate);
    }
    await Promise.all(sent);
    const stored = await redis.client.xrange(STREAM, '-', '+');
    expect(stored.map(([, fields]) => JSON.parse(fields[5])[0])).toEqual(range(3000));
  });

  it('reads a backlog of large events in replies of bounded size', async () => {
    const proxy = await proxyTo(redis.port);
    const { bus, failure } = await redis.bus({ connection: proxy.url });
    proxy.target = await freePort();
    proxy.cut();
    await failure(/Lost the connection/);
    await redis.fill('big', 100, 1_000_000);
    const before = await redis.stat('used_memory');
    const sizes = [];
    bus.on('big', (text) => void sizes.push(text.length));
    proxy.target = redis.port;
    await redis.until(() => sizes.length === 100);
    expect((await redis.stat('used_memory_peak')) - before).toBeLessThan(60_000_000);
  });

  it('reports each outage of the command connection', async () => {
    const connection = { host: '127.0.0.1', port: redis.port, connectionName: 'bus' };
    const { bus, failures } = await redis.bus({ connection });
    for (const count of [1, 2, 3]) {
      await bus.publish('a');
      const line = await redis.until(async () => {
        const clients = String(await redis.client.call('CLIENT', 'LIST'))
          .split('\n')
          .filter((line) => line.includes('name=bus'));
        const others = clients.filter((line) => !line.includes('cmd=xread'));
        return clients.length === 2 && others.length === 1 && others[0];
      });
      await redis.client.call('CLIENT', 'KILL', 'ID', /^id=(\d+)/.exec(line)[1]);
      await redis.until(() => failures.length === count);
    }
    expect(failures.map(({ error }) => error.message)).toEqual(
      Array(3).fill(expect.stringContaining('Lost the connection')),
    );
  });

  it('fails to start on an untrusted certificate, without an uncaught exception', async () => {
    const key = `${redis.folder}/key`;
    const certificate = `${redis.folder}/certificate`;
    const port = await freePort();
    const request =
      'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test';
    execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', certificate], {
      stdio: 'ignore',
    });
    await redis.client.call(
      'CONFIG',
      'SET',
      'tls-cert-file',
      certificate,
      'tls-key-file',
      key,
      'tls-auth-clients',
      'no',
      'tls-port',
      port,
    );
    const { code, output } = await worker('boots', `rediss://127.0.0.1:${port}`).exited;
    expect(code).toBe(0);
    expect(output.match(/self-signed certificate/g)).toHaveLength(20);
  });

  it('needs no permission beyond the ACL in docs/reference/redis.md', async () => {
    const [, rules] = /^ACL SETUSER shop ([^`]*)/m.exec(
      readFileSync('docs/reference/redis.md', 'utf8'),
    );
    await redis.client.call('ACL', 'SETUSER', 'shop', ...rules.trim().split(/\s+/));
    const connection = `redis://shop:secret@127.0.0.1:${redis.port}/2`;
    const retry = ({ attempt }) => (attempt === 1 ? 1 : 201);
    const options = {
      connection,
      prefix: 'shop',
      takeoverAfter: 200,
      maxAttempts: 3,
      maxLength: 1,
      retry,
    };
    let handled = 0;
    const { bus, transport } = await member(
      '*',
      (n) => (n ? handled++ : Promise.reject(new Error('no'))),
      options,
    );
    await publishAll(bus, 'a', range(1000));
    await redis.until(() => transport.redrive());
    await redis.until(() => transport.discard({}));
    expect(handled).toBe(999);
    expect((await transport.status()).length).toBeLessThan(300);
    await bus.close();
    expect(await transport.retire({ group: 'g' })).toBe(1);
    expect(await redis.client.call('ACL', 'LOG')).toEqual([]);
  });

  it('rejects publish() once 256 MiB of events are waiting for Redis', async () => {
    const { bus } = await redis.bus();
    const text = 'a'.repeat(2 ** 20 - 16);
    const accepted = range(257).map(() => bus.publish('a', text));
    expect((await rejection(bus.publish('a'))).message).toMatch(/257 events \(2\d{8} bytes\)/);
    await Promise.all(accepted);
  });

  it('deletes a consumer that has been gone for an hour, unless the consumer has a pending entry', async () => {
    await (await member('a', () => {})).bus.close();
    await redis.fill('a', 1);
    for (const name of ['holding', 'gone', 'recent']) {
      await redis.client.xgroup('CREATECONSUMER', STREAM, '["g","a"]', name);
    }
    await redis.client.xreadgroup('GROUP', '["g","a"]', 'holding', 'STREAMS', STREAM, '>');
    // In the DUMP format, a consumer's last-seen time follows the consumer's name.
    const dump = await redis.client.dumpBuffer(STREAM);
    for (const name of ['holding', 'gone']) {
      dump.writeBigInt64LE(BigInt(Date.now() - 3_700_000), dump.indexOf(name) + name.length);
    }
    await redis.client.call('DEBUG', 'SET-SKIP-CHECKSUM-VALIDATION', 1);
    await redis.client.restore(STREAM, 0, dump, 'REPLACE');
    await member('a', () => {});
    const consumers = (await redis.client.xinfo('CONSUMERS', STREAM, '["g","a"]')) as string[][];
    expect(consumers.map(([, name]) => name)).toEqual(['holding', 'recent']);
  });

  it('rejects ready() on a Redis older than 7.0', async () => {
    const hide = (data) =>
      Buffer.from(String(data).replace('REDIS_VERSION_NUM', 'REDIS_VERSION_NIL'));
    const { url } = await proxyTo(redis.port, hide);
    await expect(redis.bus({ connection: url })).rejects.toThrow('Redis 7.0 or later is needed');
  });

  it.each(['hook', 'factory'])(
    'delivers all events to a second app in the same process after the first app fails to boot in a %s',
    async (place) => {
      await (await member('job', () => {})).bus.close();
      await redis.fill('job', 5);
      const { code, output } = await worker('retried boot', redis.url, place).exited;
      expect(code).toBe(0);
      expect(output).toBe(`boot failed\n${'app 2 handled\n'.repeat(25)}`);
    },
  );

  it('lets a lifecycle hook wait, with no timeout, for an event that a group handles', async () => {
    const child = worker('blocked boot', redis.url);
    await child.printed(/waiting/);
    await (await redis.bus()).bus.publish('job');
    expect(await child.exited).toMatchObject({ code: 0, output: 'waiting\nstarted\n' });
  });
});
