// Runs the current code beside each release. Releases are built from this repository's history.
import { pathToFileURL } from 'node:url';
import { afterEach, beforeAll, expect, it } from '@jest/globals';
import { releaseFolder, RELEASES } from '../../scripts/release.js';
import { range, throwing, turn } from '../support/helpers.js';
import { describeWithRedis, useRedis } from '../support/redis.js';

for (const commit of RELEASES)
  describeWithRedis(`a rolling deploy from ${commit}`, () => deployFrom(commit));

function deployFrom(commit) {
  const redis = useRedis();
  const buses = [];
  let release;

  beforeAll(async () => {
    const load = (entry) =>
      import(String(pathToFileURL(`${releaseFolder(commit)}/dist/esm/${entry}/index.js`)));
    release = { ...(await load('core')), ...(await load('redis')) };
  }, 180_000);

  afterEach(() => Promise.all(buses.splice(0).map((bus) => bus.close())));

  async function released(selector, listener, options = {}) {
    const transport = release.redisStreams({ connection: redis.url, ...options });
    const bus = new release.TypedEventBus({ transport, onError() {} });
    buses.push(bus);
    bus.on(selector, listener, { group: 'g', envelope: true });
    await bus.ready();
    return { bus, transport };
  }

  it('lets the current code process the backlog, pending retries and dead letters that the earlier release left', async () => {
    const options = { takeoverAfter: 3000, retryDelay: 3000 };
    const dying = await released('order.*', throwing(new Error('no')), {
      ...options,
      maxAttempts: 1,
    });
    await dying.bus.publish('order.dead', new Date(0));
    await redis.drained();
    await dying.bus.close();
    const { bus } = await released(
      'order.*',
      function flaky() {
        throw new Error('no');
      },
      options,
    );
    await bus.publish('order.retried', 1);
    await redis.until(() => redis.client.exists('events:default:failed'));
    bus.removeAllListeners();
    for (const n of range(3)) await bus.publish('order.backlog', n);
    await bus.close();

    const seen = [];
    const hear = ({ name, payload, attempt }) => seen.push([name, payload, attempt]);
    const { transport } = await redis.member('order.*', hear, options, { envelope: true });
    expect(await transport.redrive()).toBe(1);
    await redis.drained();
    expect(seen.sort()).toEqual([
      ...range(3).map((n) => ['order.backlog', n, 1]),
      ['order.dead', new Date(0), 1],
      ['order.retried', 1, 2],
    ]);
    expect(await redis.client.exists('events:default:failed')).toBe(0);
  });

  it('handles each event once when the earlier release and the current code share a consumer group', async () => {
    const selectors = ['order.*', 'order.created', 'user.seen'];
    const options = { takeoverAfter: 2000, retryDelay: 1, maxLength: 500, concurrency: 4 };
    const handled = [];
    const versions = new Set();
    const everywhere = [[], []];
    const listener =
      (version) =>
      async ({ payload, attempt }) => {
        await turn();
        if (payload % 40 === 0 && attempt === 1) throw new Error('once');
        handled.push(payload);
        versions.add(version);
      };
    const instances = [
      await released(selectors, listener('release'), options),
      await redis.member(selectors, listener('main'), options, { envelope: true }),
    ];
    instances.forEach(({ bus }, index) => bus.on('other', (n) => everywhere[index].push(n)));
    const names = ['order.created', 'order.paid', 'other', 'user.seen', 'order.created'];
    for (let n = 0; n < 3000; n += 50) {
      await Promise.all(range(50).map((k) => instances[k % 2].bus.publish(names[k % 5], n + k)));
    }
    await redis.drained();
    await redis.until(() => everywhere.every((seen) => seen.length === 600));
    expect(handled.sort((a, b) => a - b)).toEqual(range(3000).filter((n) => n % 5 !== 2));
    expect(versions.size).toBe(2);
    expect(everywhere[0]).toEqual(everywhere[1]);
  });

  it('lets the earlier release run a retry that the current code has delayed', async () => {
    const options = { takeoverAfter: 200, retry: () => 300 };
    const main = await redis.member('a', throwing(new Error('boom')), options);
    await main.bus.publishWith({ id: 'row 1', headers: { a: 'b' } }, 'a', 1);
    await main.failure(/boom/);
    main.leave();
    const event = await new Promise((resolve) => released('a', resolve, { takeoverAfter: 200 }));
    expect(event).toMatchObject({ payload: 1, id: 'row 1' });
  });
}
