import { expect, it, jest } from '@jest/globals';
import { z } from 'zod';
import { collect, deferred, range, turn } from '../support/helpers.js';
import { travellingPayload } from '../support/travelling.js';
import { describeOnEachTransport } from './each-transport.js';

describeOnEachTransport('publishing and listeners outside groups', (server) => {
  it('delivers each event once and in order to every running instance, including the publisher', async () => {
    const { bus: sender } = await server.bus();
    await sender.publish('n', 'before the other started');
    await sender.waitFor('sync', { trigger: () => sender.publish('sync') });
    const { bus: other } = await server.bus();
    const streams = [sender, other].map((bus) => collect(bus.iterate('n', { endOn: 'end' })));
    sender.emit('n', 'local');
    await Promise.all([...range(1000).map((n) => sender.publish('n', n)), sender.publish('end')]);
    const [atSender, atOther] = await Promise.all(streams);
    expect(atSender).toEqual(['local', ...range(1000)]);
    expect(atOther).toEqual(range(1000));
  });

  it('delivers the arguments unchanged, with an id and as the first attempt', async () => {
    const { bus } = await server.bus();
    const event = await bus.waitFor('a "b"\n', {
      envelope: true,
      trigger: () => bus.publish('a "b"\n', travellingPayload(), undefined),
    });
    expect(event.args).toStrictEqual([travellingPayload(), undefined]);
    expect(event).toMatchObject({ id: expect.stringMatching(server.idPattern), attempt: 1 });
  });

  it("applies a schema's transform once to a published payload", async () => {
    const schemas = { doubled: z.number().transform((n) => n * 2) };
    const { bus } = await server.bus({}, { schemas });
    expect(await bus.waitFor('doubled', { trigger: () => bus.publish('doubled', 2) })).toBe(4);
  });

  it.each([
    [
      'an event over maxEventSize',
      ['a', 'x'.repeat(100)],
      /takes 1\d\d bytes, and "maxEventSize" is 100/,
    ],
    ['a payload with a function', ['a', { run() {} }], 'payload.run is a function'],
    ['a symbol as the event name', [Symbol('s')], 'Use a string name'],
    ['a payload that fails its schema', ['n', 'one'], 'fails its schema'],
  ])('rejects publish() and stores nothing for %s', async (_label, args, message) => {
    const { bus } = await server.bus({ maxEventSize: 100 }, { schemas: { n: z.number() } });
    await expect((bus as any).publish(...args)).rejects.toThrow(message);
    expect(await server.published()).toBe(0);
  });

  it('rejects an event over maxEventSize at the publish() call inside a transaction', async () => {
    const { bus } = await server.bus({ maxEventSize: 100 });
    await bus.transaction(async () => {
      await expect(bus.publish('n', 'a'.repeat(100))).rejects.toThrow('maxEventSize');
    });
    expect(await server.published()).toBe(0);
  });

  it('stores an event published in a transaction only at the commit', async () => {
    const { bus } = await server.bus();
    await bus.transaction(async () => {
      await bus.publish('n');
      expect(await server.published()).toBe(0);
    });
    expect(await server.published()).toBe(1);
  });

  it('rejects publish() once 100,000 events are waiting for the server', async () => {
    const { bus, failures } = await server.bus();
    for (let n = 0; n < 100_000; n++) bus.publish('a');
    await expect(bus.publish('a')).rejects.toThrow('100000 events');
    await bus.close();
    expect(await server.published()).toBe(100_000);
    expect(failures).toEqual([]);
  });

  it('delivers events to waitFor() but not to consumer group listeners when consume is false', async () => {
    await (await server.member('job', () => {})).bus.close();
    await server.fill('job', 20);
    const listener = jest.fn();
    const { bus } = await server.member('job', listener, { consume: false });
    bus.on('job', listener, { group: 'new' });
    expect(await bus.waitFor('job', { trigger: () => bus.publish('job', 1) })).toBe(1);
    await bus.close();
    expect(listener).not.toHaveBeenCalled();
    expect((await server.transport().status()).groups).toMatchObject([
      { group: 'g', pending: 0, behind: 21 },
    ]);
  });

  it('resolves waitFor() for an event name that was filtered out until the wait began', async () => {
    const { bus: sender } = await server.bus();
    const { bus } = await server.bus();
    const burst = (names) => Promise.all(names.map((name, n) => sender.publish(name, n)));
    await bus.waitFor('end', { trigger: () => burst([...range(50).map(() => 'late'), 'end']) });
    const answer = new Promise((resolve) => bus.once('start', () => resolve(bus.waitFor('late'))));
    await burst([...range(50).map(() => 'late'), 'start', 'late']);
    expect(await answer).toBe(51);
  });

  it('delivers a published reply to each of 2,500 listener calls that await waitFor(), running at most 1,000 calls at once', async () => {
    const { bus, failures } = await server.bus();
    const answered = [];
    const heard = [];
    let running = 0;
    let most = 0;
    bus.on('ask', (n) => bus.publish('answer', n), { group: 'service' });
    bus.on('answer', (n) => void heard.push(n));
    bus.on('job', async (n) => {
      most = Math.max(most, ++running);
      answered.push(
        await bus.waitFor('answer', { match: n, trigger: () => bus.publish('ask', n) }),
      );
      running--;
    });
    const answers = bus.waitForMany('answer', 2500);
    await Promise.all(range(2500).map((n) => bus.publish('job', n)));
    await server.until(() => answered.length === 2500 && heard.length >= 2500);
    expect(most).toBeLessThanOrEqual(1000);
    expect(new Set(await answers).size).toBe(2500);
    expect(heard).toHaveLength(2500);
    expect(failures).toEqual([]);
  });

  it.each([{ concurrency: 1 }, { batch: { size: 7, wait: 1 } }])(
    'applies backpressure instead of overflowing maxQueued for a listener with %j',
    async (options) => {
      const { bus, failures } = await server.bus();
      const go = deferred();
      const handled = [];
      let arrived = 0;
      const filter = () => ++arrived > 0;
      const listener = (value) => go.promise.then(turn).then(() => handled.push(value));
      bus.on('x', listener, { ...options, filter, maxQueued: 5 });
      await Promise.all(range(1500).map((n) => bus.publish('x', n)));
      await server.until(() => arrived >= 1000);
      await server.ping();
      expect(arrived).toBeLessThan(1100);
      go.resolve();
      await server.until(() => handled.flat().length === 1500);
      expect(handled.flat()).toEqual(range(1500));
      expect(failures).toEqual([]);
    },
  );

  it.each([{ batch: { size: 5000, wait: 60_000 } }, { debounce: 60_000, key: (n) => n }])(
    'keeps reading from the server while a listener with %j is buffering events',
    async (options) => {
      const { bus } = await server.bus();
      const handled = [];
      bus.on('x', (value) => handled.push(value), options);
      await Promise.all(range(1500).map((n) => bus.publish('x', n)));
      await new Promise((resolve) => {
        bus.once('other', resolve);
        bus.publish('other');
      });
      await bus.close();
      expect(handled.flat()).toEqual(range(1500));
    },
  );
});
