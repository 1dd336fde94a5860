import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { expect, it, jest } from '@jest/globals';
import { redisStreams } from 'nestjs-typed-events/redis';
import { run, runScript } from '../support/child.js';
import { freePort } from '../support/free-port.js';
import { deferred, range } from '../support/helpers.js';
import { proxyTo } from '../support/proxy.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

describeWithRedis('the Redis transport during and after an outage', () => {
  const redis = useRedis('--appendonly', 'yes');
  const isHealthy = (transport) => transport.status().then(Boolean, () => false);

  async function startSentinel(port) {
    const file = `${redis.folder}/sentinel.conf`;
    writeFileSync(file, `sentinel monitor main 127.0.0.1 ${redis.port} 1\n`);
    const place = ['--port', String(port), '--bind', '127.0.0.1'];
    const sentinel = run('redis-server', [file, '--sentinel', ...place]);
    await sentinel.printed(/\+monitor/);
    return sentinel;
  }

  it('reconnects without a listener leak warning, even if the ioredis options disable retries', async () => {
    const port = await freePort();
    const sentinel = await startSentinel(port);
    const connection = {
      ...{ sentinels: [{ host: '127.0.0.1', port }], name: 'main', role: 'slave', monitor: true },
      ...{ sentinelRetryStrategy: () => null, sentinelReconnectStrategy: () => null },
      ...{ retryStrategy: () => null, maxRetriesPerRequest: 1, commandTimeout: 1 },
    };
    const warn = jest.spyOn(process, 'emitWarning');
    const got = deferred();
    const { bus, transport } = await redis.member('x', got.resolve, { connection, timeout: 1000 });
    sentinel.process.kill('SIGKILL');
    await sentinel.exited;
    await redis.cut();
    await expect(bus.publish('x', 1)).rejects.toThrow('All sentinels are unreachable');
    await startSentinel(port);
    await redis.until(() => isHealthy(transport));
    await bus.publish('x', 2);
    expect(await got.promise).toBe(2);
    expect(warn).not.toHaveBeenCalled();
  });

  it('reconnects after a custom ioredis Connector has thrown', async () => {
    let refusals = 0;
    class Connector {
      stream;
      check = () => true;
      disconnect = () => this.stream?.destroy();
      async connect() {
        if (refusals-- > 0) throw new Error('no credentials');
        return (this.stream = connect(redis.port, '127.0.0.1'));
      }
    }
    const { bus } = await redis.bus({ connection: { Connector } });
    refusals = 4;
    await redis.cut();
    await redis.until(() => refusals < 0);
    expect(await bus.waitFor('x', { trigger: () => bus.publish('x', 1) })).toBe(1);
  });

  it('rejects status() for as long as Redis denies XREAD to the bus', async () => {
    const { transport, failure } = await redis.bus();
    await redis.client.acl('SETUSER', 'default', '-xread');
    await failure(/NOPERM/);
    await expect(transport.status()).rejects.toThrow(/Cannot read from Redis.*NOPERM/);
    expect(await isHealthy(redisStreams({ connection: redis.url }))).toBe(true);
    await redis.client.acl('SETUSER', 'default', '+xread');
    await redis.until(() => isHealthy(transport));
  });

  it('rejects status() after a bus has failed to connect, until that bus is closed', async () => {
    const proxy = await proxyTo(await freePort());
    const transport = redisStreams({ connection: proxy.url, timeout: 200 });
    await expect(redis.bus({}, { transport })).rejects.toThrow('Cannot connect');
    proxy.target = redis.port;
    await expect(transport.status()).rejects.toThrow('Cannot connect');
    await redis.closeBuses();
    expect(await isHealthy(transport)).toBe(true);
  });

  it('counts only unread events as "behind" in status(), even after a Redis restart', async () => {
    await (await redis.member('x', () => {})).bus.close();
    await redis.fill('x', 2000);
    const { bus, transport } = await redis.member('x', () => {});
    await redis.drained();
    await bus.close();
    await redis.kill();
    await redis.start();
    await redis.fill('x', 3);
    expect((await transport.status()).groups).toMatchObject([{ behind: 3 }]);
    await redis.member('x', () => {});
    await redis.drained();
    await redis.closeBuses();
    await redis.fill('x', 100);
    expect((await transport.status()).groups).toMatchObject([{ behind: 100 }]);
  });

  it('requeues all delayed retries that are due in the first maintenance tick', async () => {
    const failing = await redis.member('x', () => Promise.reject('no'), {
      concurrency: 256,
      retry: () => 3_600_000,
    });
    await redis.fill('x', 2500);
    await redis.drained();
    await failing.bus.close();
    const due = 'events:default:due';
    await redis.client.zadd(
      due,
      ...(await redis.client.zrange(due, 0, '-1')).flatMap((key) => [0, key]),
    );
    await redis.client.config('RESETSTAT');
    const retried = [];
    await redis.member('x', ({ attempt }) => retried.push(attempt), {}, { envelope: true });
    // A maintenance tick ends by trimming the stream, which calls XLEN.
    await redis.until(async () => (await redis.client.info('commandstats')).includes('xlen'));
    expect(await redis.client.zcard(due)).toBe(0);
    await redis.until(() => retried.length === 2500);
    expect(retried).toEqual(range(2500).map(() => 2));
  });

  it('reports no lost connection after the process was frozen', async () => {
    const worker = runScript(new URL('fixtures/worker.js', import.meta.url), ['frozen', redis.url]);
    expect(await worker.exited).toMatchObject({ code: 0, output: 'heard\n' });
  });
});
