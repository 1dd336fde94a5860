import { writeFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import { Redis } from 'ioredis';
import { run, runScript } from '../support/child.js';
import { freePort } from '../support/free-port.js';
import { proxyTo } from '../support/proxy.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';
import { range, work } from '../support/helpers.js';

describeWithRedis('a Redis failover', () => {
  const primary = useRedis('--repl-diskless-sync-delay', '0');
  const replica = useRedis();

  async function replicate() {
    await replica.client.replicaof('127.0.0.1', primary.port);
    await replica.until(async () =>
      (await replica.client.info('replication')).includes('link_status:up'),
    );
  }

  async function startSentinel() {
    await replicate();
    const port = await freePort();
    const file = `${primary.folder}/sentinel.conf`;
    writeFileSync(
      file,
      `sentinel monitor main 127.0.0.1 ${primary.port} 1\nsentinel down-after-milliseconds main 1000\n`,
    );
    const sentinel = run('redis-server', [
      file,
      '--sentinel',
      '--port',
      String(port),
      '--bind',
      '127.0.0.1',
    ]);
    await sentinel.printed(/\+slave/);
    return {
      sentinel,
      port,
      connection: { sentinels: [{ host: '127.0.0.1', port }], name: 'main' },
    };
  }

  /** Publishes every 10 ms. Returns a function that stops and lists the accepted events. */
  function traffic(bus) {
    const sent = [];
    const timer = setInterval(() => {
      const n = sent.length;
      sent.push(
        bus.publish('x', n).then(
          () => [n],
          () => [],
        ),
      );
    }, 10);
    return async () => {
      clearInterval(timer);
      return (await Promise.all(sent)).flat();
    };
  }

  it.each(['planned', 'crash'])(
    'loses no event whose publish() resolved during a Sentinel failover (kind: %s)',
    async (kind) => {
      const { sentinel, port, connection } = await startSentinel();
      const options = { connection, takeoverAfter: 1000 };
      await (await replica.member('x', () => {}, options, { group: 'away' })).bus.close();
      await primary.client.set('replicated', 1);
      await replica.until(() => replica.client.exists('replicated'));
      const live = new Set();
      const away = new Set();
      const everywhere = [];
      const { bus } = await replica.member('x', (n) => live.add(n), options);
      bus.on('x', (n) => everywhere.push(n));
      const stop = traffic(bus);
      await bus.waitForMany('x', 20);

      if (kind === 'crash') {
        // Break replication, so that the crash loses every write from here on.
        await replica.client.config('SET', 'masterauth', 'wrong');
        await primary.client.call('CLIENT', 'KILL', 'TYPE', 'replica');
        await bus.waitForMany('x', 20);
        await primary.kill();
      } else {
        const admin = new Redis(port, '127.0.0.1', { enableReadyCheck: false });
        while (
          await admin.call('SENTINEL', 'FAILOVER', 'main').then(
            () => false,
            () => true,
          )
        )
          await work(50);
        admin.disconnect();
      }
      await sentinel.printed(/\+switch-master/);
      await bus.waitForMany('x', 50);
      const accepted = await stop();

      await replica.member('x', (n) => away.add(n), options, { group: 'away' });
      await bus.waitFor('end', { trigger: () => bus.publish('end') });
      await replica.drained(55_000);
      const missing = (got) => accepted.filter((n) => !got.has(n));
      expect(missing(live)).toEqual([]);
      expect(missing(away)).toEqual([]);
      expect(missing(new Set(everywhere))).toEqual([]);
      expect(everywhere).toEqual([...new Set(everywhere)]);
    },
    60_000,
  );

  it('resends every lost event under Sentinel, even if connections are cut during the resend', async () => {
    const { connection } = await startSentinel();
    const { bus } = await primary.bus({ connection });
    for (const n of range(300)) await bus.publish('x', n);
    await primary.client.flushall();
    for (const length of [20, 100, 300]) {
      await primary.cut();
      await primary.until(async () => (await primary.client.xlen(STREAM)) >= length);
    }
    await bus.publish('x', 300);
    const stored = await primary.client.xrange(STREAM, '-', '+');
    expect([...new Set(stored.map(([, fields]) => JSON.parse(fields[5])[0]))]).toEqual(range(301));
  });

  it('delivers a resent event only once to a listener without a group', async () => {
    const { bus, failure } = await primary.bus();
    const heard = [];
    bus.on('x', (n) => heard.push(n));
    await bus.waitFor('x', { trigger: () => bus.publish('x', 1) });
    const [[read]] = await primary.client.xrange(STREAM, '-', '+');
    await primary.client.flushall();
    await failure(/has lost entries/);
    // Store each event twice, like a publisher that retries after losing the first reply.
    const ids = { 1: read, 2: '1-1' };
    for (const n of [1, 1, 2, 2]) {
      const fields = { v: 1, name: 'x', args: `[${n}]`, id: ids[n], resent: ids[n] };
      await primary.client.xadd(STREAM, '*', ...Object.entries(fields).flat());
    }
    await bus.waitFor('end', { trigger: () => bus.publish('end') });
    expect(heard).toEqual([1, 2]);
  });

  it('leaves no Sentinel connection that keeps the process alive after a failed boot', async () => {
    const { connection } = await startSentinel();
    await (await primary.member('job', () => {})).bus.close();
    await primary.fill('job', 5);
    const args = ['retried boot', JSON.stringify(connection), 'hook'];
    const { code, output } = await runScript(new URL('fixtures/worker.js', import.meta.url), args)
      .exited;
    expect(code).toBe(0);
    expect(output).not.toContain('app 1');
  });

  it('reconnects through a proxy to the new primary each time the old primary is demoted', async () => {
    await replicate();
    const proxy = await proxyTo(primary.port);
    const seen = [];
    const { bus } = await primary.member('x', (n) => seen.push(n), { connection: proxy.url });
    for (const [from, to] of [
      [primary, replica],
      [replica, primary],
    ]) {
      await to.until(async () => (await to.client.info('replication')).includes('link_status:up'));
      await to.client.replicaof('NO', 'ONE');
      proxy.target = to.port;
      await from.client.replicaof('127.0.0.1', to.port);
      const publish = async () => {
        while (
          await bus.publish('x', to.port).then(
            () => false,
            () => true,
          )
        );
      };
      await bus.waitFor('x', { match: to.port, trigger: publish });
      // The new primary may not have the group yet, and would then look drained.
      await to.until(() => seen.includes(to.port));
      await to.drained();
      expect(seen.at(-1)).toBe(to.port);
    }
  });

  it('delivers to a group that was never replicated to the new primary', async () => {
    await primary.fill('other', 3);
    await replicate();
    await replica.client.replicaof('NO', 'ONE');
    const proxy = await proxyTo(primary.port);
    const seen = [];
    const { bus } = await primary.member('x', (n) => seen.push(n), { connection: proxy.url });
    proxy.target = replica.port;
    await primary.client.replicaof('127.0.0.1', replica.port);
    await replica.until(() =>
      bus.publish('x', 1).then(
        () => true,
        () => false,
      ),
    );
    await replica.until(() => seen.length > 0);
    await replica.drained();
    expect(seen).toEqual([1]);
  });
});
