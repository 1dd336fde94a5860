import { writeFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import { Redis } from 'ioredis';
import { run, runScript } from '../support/child.js';
import { freePort } from '../support/free-port.js';
import { proxyTo } from '../support/proxy.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';
import { range, work } from '../support/helpers.js';

describeWithRedis('a failover', () => {
  const [primary, replica] = [useRedis('--repl-diskless-sync-delay', '0'), useRedis()];

  async function replicate() {
    await replica.client.replicaof('127.0.0.1', primary.port);
    await replica.until(async () =>
      (await replica.client.info('replication')).includes('link_status:up'),
    );
  }

  async function startSentinel() {
    await replicate();
    const [port, file] = [await freePort(), `${primary.folder}/sentinel.conf`];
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

  /** Publishes a hundred events a second until it is stopped, and then gives those that were accepted. */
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
    return async () => (clearInterval(timer), (await Promise.all(sent)).flat());
  }

  it.each(['planned', 'crash'])(
    'by Sentinel loses no accepted event: %s',
    async (kind) => {
      const { sentinel, port, connection } = await startSentinel();
      const options = { connection, takeoverAfter: 1000 };
      await (await replica.member('x', () => {}, options, { group: 'away' })).bus.close();
      await primary.client.set('replicated', 1);
      await replica.until(() => replica.client.exists('replicated'));
      const [live, away, everywhere] = [new Set(), new Set(), []];
      const { bus } = await replica.member('x', (n) => live.add(n), options);
      bus.on('x', (n) => everywhere.push(n));
      const stop = traffic(bus);
      await bus.waitForMany('x', 20);

      if (kind === 'crash') {
        // What the primary accepts from here on is lost with it.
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
      await replica.drained();
      expect(
        [live, away, new Set(everywhere)].map((got) => accepted.filter((n) => !got.has(n))),
      ).toEqual([[], [], []]);
      expect(everywhere).toEqual([...new Set(everywhere)]);
    },
    60_000,
  );

  it('by Sentinel restores what was lost although that is interrupted', async () => {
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

  it('gives a listener outside groups each event once, however often it is sent again', async () => {
    const { bus, failure } = await primary.bus();
    const heard = [];
    bus.on('x', (n) => heard.push(n));
    await bus.waitFor('x', { trigger: () => bus.publish('x', 1) });
    const [[read]] = await primary.client.xrange(STREAM, '-', '+');
    await primary.client.flushall();
    await failure(/has lost entries/);
    // As a publisher does whose connection is cut before the answer to each first try.
    const ids = { 1: read, 2: '1-1' };
    for (const n of [1, 1, 2, 2]) {
      const fields = { v: 1, name: 'x', args: `[${n}]`, id: ids[n], resent: ids[n] };
      await primary.client.xadd(STREAM, '*', ...Object.entries(fields).flat());
    }
    await bus.waitFor('end', { trigger: () => bus.publish('end') });
    expect(heard).toEqual([1, 2]);
  });

  it('by Sentinel does not keep a failed boot alive', async () => {
    const { connection } = await startSentinel();
    await (await primary.member('job', () => {})).bus.close();
    await primary.fill('job', 5);
    const args = ['retried boot', JSON.stringify(connection), 'hook'];
    const { code, output } = await runScript(new URL('fixtures/worker.js', import.meta.url), args)
      .exited;
    expect([code, output.includes('app 1')]).toEqual([0, false]);
  });

  it('behind a proxy finds the new primary once the old one is demoted, and back again', async () => {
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
