import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { range } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';
import { proxyTo } from '../support/proxy.js';

describeWithPostgres('an instance that loses replies from PostgreSQL', () => {
  const postgres = usePostgres();

  /**
   * Starts an instance behind a proxy, with a listener outside groups and a handler in a group. With
   * `maxAttempts: 1`, a wasted attempt would make a dead letter.
   */
  async function startBehindProxy(listenerOptions = {}) {
    const proxy = await proxyTo(postgres.server.port);
    const url = new URL(postgres.url);
    url.port = new URL(proxy.url).port;
    const broadcast = [];
    const handled = [];
    const { bus, transport } = await postgres.member(
      'a',
      ({ payload, attempt }) => handled.push({ payload, attempt }),
      { connection: url.href, maxAttempts: 1, pollInterval: 20, concurrency: 4 },
      { envelope: true, ...listenerOptions },
    );
    bus.on('a', (payload) => broadcast.push(payload));
    const publisher = (await postgres.bus({ consume: false })).bus;
    const instance = {
      bus,
      transport,
      publisher,
      broadcast,
      handled,
      lostReplies: 0,
      /** Drops up to `limit` replies that `matches` accepts, after the server has done the work. */
      lose(matches: (request: string, reply: string) => boolean, limit = 1) {
        proxy.drops = (request, reply) =>
          instance.lostReplies < limit && matches(request, reply) && ++instance.lostReplies;
      },
      /** Resolves when nothing is stored that could still be delivered. */
      async settled() {
        await postgres.drained();
        await postgres.until(async () => (await postgres.count('broadcasts')) === 0);
        // A further event proves that the instance has recovered from the last lost reply.
        await bus.waitFor('end', { trigger: () => publisher.publish('end') });
      },
    };
    return instance;
  }

  it.each([
    ['a page of events', /read_broadcasts/, /hello/],
    ['an acknowledgement', /read_broadcasts.*"seq"/s, /CALL/],
  ])(
    'on() gets a broadcast event once if the reply to %s is lost',
    async (_, requestPattern, replyPattern) => {
      const instance = await startBehindProxy();
      instance.lose((request, reply) => requestPattern.test(request) && replyPattern.test(reply));
      await instance.publisher.publish('a', 'hello');
      await instance.settled();
      expect(instance.lostReplies).toBe(1);
      expect(instance.broadcast).toEqual(['hello']);
    },
  );

  it.each([
    ['a claim', {}, /exchange/, /"attempt"/],
    ['a keyed claim', { key: () => 'k' }, /exchange/, /"attempt"/],
    ['a read of the outbox', { key: () => 'k' }, /exchange/, /hello/],
    ['an acknowledgement', {}, /"handled":\["?\d/, /CALL/],
  ])(
    'on() in a group handles an event once, as attempt 1, if the reply to %s is lost',
    async (_, listenerOptions, requestPattern, replyPattern) => {
      const instance = await startBehindProxy(listenerOptions);
      instance.lose((request, reply) => requestPattern.test(request) && replyPattern.test(reply));
      await instance.publisher.publish('a', 'hello');
      await instance.settled();
      expect(instance.lostReplies).toBe(1);
      expect(instance.handled).toEqual([{ payload: 'hello', attempt: 1 }]);
    },
  );

  it('publish() rejects, and does not store the event twice, if its reply is lost', async () => {
    const instance = await startBehindProxy();
    instance.lose((request, reply) => /hello/.test(request) && /transactionId/.test(reply));
    await expect(instance.bus.publish('a', 'hello')).rejects.toThrow('may have been stored');
    await instance.settled();
    expect(instance.broadcast).toEqual(['hello']);
  });

  it('on() gets every event once and in order while a third of all replies are lost', async () => {
    const instance = await startBehindProxy({ key: () => 'k' });
    const isLost = fc.sample(fc.constantFrom(true, false, false), { seed: 5, numRuns: 1000 });
    let replies = 0;
    instance.lose((request) => request.includes('.run(') && isLost[replies++], Infinity);
    for (const n of range(40)) await instance.publisher.publish('a', n);
    await instance.settled();
    expect(instance.lostReplies).toBeGreaterThan(10);
    expect(instance.broadcast).toEqual(range(40));
    expect(instance.handled).toEqual(range(40).map((payload) => ({ payload, attempt: 1 })));
  });
});
