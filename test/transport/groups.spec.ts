import { expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { deferred, never, range, turn } from '../support/helpers.js';
import { firsts, publishAll } from '../support/buses.js';
import { describeOnEachTransport } from './each-transport.js';

describeOnEachTransport('groups', (server) => {
  const { member } = server;

  it('delivers each event to exactly one instance of each group', async () => {
    const one = jest.fn(turn);
    const two = jest.fn(turn);
    const audit = jest.fn();
    const { bus } = await member('n', one);
    await member('n', two);
    await member('n', audit, {}, { group: 'audit' });
    await publishAll(bus, 'n', range(500));
    await server.drained();
    expect([...firsts(one), ...firsts(two)].sort((a, b) => a - b)).toEqual(range(500));
    expect(one).toHaveBeenCalled();
    expect(two).toHaveBeenCalled();
    expect(firsts(audit)).toEqual(range(500));
  });

  it('keeps an event until a group member with a matching handler is running', async () => {
    const paid = jest.fn();
    const shipped = jest.fn();
    await (await member('order.paid', paid)).bus.close();
    const { bus } = await member('order.shipped', shipped);
    await bus.publish('order.paid', 1);
    await bus.publish('order.shipped', 2);
    await server.until(() => shipped.mock.calls.length > 0);
    await member('order.paid', paid);
    await server.drained();
    expect(firsts(paid)).toEqual([1]);
    expect(firsts(shipped)).toEqual([2]);
  });

  it('delivers to a new group only the events published after on() was called', async () => {
    const { bus } = await server.bus();
    await bus.waitFor('n', { trigger: () => bus.publish('n', 'earlier') });
    const listener = jest.fn();
    bus.on('n', listener, { group: 'g' });
    await bus.publish('n', 'later');
    await server.drained();
    expect(firsts(listener)).toEqual(['later']);
  });

  it('delivers each event once, including the backlog, when a group adds overlapping selectors', async () => {
    const listener = jest.fn();
    await (await member('order.*', listener)).bus.close();
    const { bus } = await server.bus();
    await bus.publish('order.paid', 'backlog');
    bus.on(['order.paid', 'order.*', '**'], listener, { group: 'g' });
    await bus.publish('order.paid', 'new');
    await bus.publish('other', 'other');
    await server.drained();
    expect(firsts(listener).sort()).toEqual(['backlog', 'new', 'other']);
  });

  it.each([1, 16])(
    "starts a group's backlog in publish order across event names (concurrency %i)",
    async (concurrency) => {
      const names = ['order.paid', 'order.created', 'user.*'];
      await (await member(names, () => {})).bus.close();
      const { bus } = await server.bus();
      await Promise.all(
        range(400).map((n) =>
          bus.publish(['order.created', 'order.paid', 'user.a', 'other'][n % 4], n),
        ),
      );
      const seen = [];
      await member(names, (n) => seen.push(n), { concurrency });
      await server.drained();
      expect(seen).toEqual(range(400).filter((n) => n % 4 !== 3));
    },
  );

  it('delivers to a group the same events, in order, as to a local listener with the same selectors', async () => {
    const dotted = (...segments) =>
      fc
        .array(fc.constantFrom(...segments), { minLength: 1, maxLength: 4 })
        .map((list) => list.join('.'));
    const selectors = fc.sample(
      fc.array(dotted('a', 'é%', '', '*', '**'), { minLength: 1, maxLength: 4 }),
      { seed: 12, numRuns: 40 },
    );
    const names = fc.sample(dotted('a', 'a', 'é%', '', '*'), { seed: 12, numRuns: 300 });
    const { bus } = await server.bus({ concurrency: (group) => 1 + (group % 5) });
    const local = new TypedEventBus();
    const remote = selectors.map(() => []);
    const expected = selectors.map(() => []);
    selectors.forEach((selector, group) => {
      bus.on(selector, (n) => remote[group].push(n), { group: String(group) });
      local.on(selector, (n) => expected[group].push(n));
    });
    await Promise.all(
      names.map((name, n) => {
        local.emit(name, n);
        return bus.publish(name, n);
      }),
    );
    await server.drained();
    expect(remote).toEqual(expected);
  });

  it("applies concurrency to a whole group, across all of the group's selectors", async () => {
    const gate = deferred();
    const listener = jest.fn(() => gate.promise);
    const { bus } = await member(['a', 'b'], listener, {
      concurrency: (group) => (group === 'g' ? 3 : 50),
    });
    const quick = jest.fn();
    bus.on('*', quick, { group: 'quick' });
    await Promise.all(range(100).map((n) => bus.publish(n % 2 ? 'a' : 'b')));
    await server.until(() => quick.mock.calls.length === 100 && listener.mock.calls.length >= 3);
    await server.until(
      async () => (await server.claimed('quick')) === 0 && (await server.claimed('g')) <= 3,
    );
    expect(listener).toHaveBeenCalledTimes(3);
    expect(await server.claimed('g')).toBe(3);
    gate.resolve();
    await server.drained();
    expect(listener).toHaveBeenCalledTimes(100);
  });

  it("claims no more of a group's events than the handler's concurrency allows", async () => {
    const go = deferred();
    const started = [];
    const listener = (n) => {
      started.push(n);
      return go.promise;
    };
    const { bus } = await server.member('x', listener, {}, { concurrency: 2, maxQueued: 0 });
    await Promise.all(range(10).map((n) => bus.publish('x', n)));
    await server.until(() => started.length === 2);
    expect(await server.claimed('g')).toBe(2);
    go.resolve();
    await server.drained();
    expect(started).toEqual(range(10));
  });

  it("redelivers a slow handler's event to another instance only after the first instance has closed", async () => {
    const options = { takeoverAfter: 600 };
    const slow = jest.fn(never);
    const rival = jest.fn();
    const first = await member('a', slow, options);
    await first.bus.publish('a');
    await server.until(() => slow.mock.calls.length > 0);
    await member('a', rival, options, { envelope: true });
    // Twelve heartbeats take three times takeoverAfter.
    await server.leaseRenewed('g', 'a', 12);
    expect(rival).not.toHaveBeenCalled();
    await first.bus.close({ timeout: 0 });
    await server.drained();
    expect(firsts(rival)).toMatchObject([{ attempt: 2 }]);
  });

  it('dead-letters an event when the instance that was running the last attempt has crashed', async () => {
    const listener = jest.fn();
    const options = { takeoverAfter: 100, maxAttempts: 1 };
    await (await member('a', listener, options)).bus.close();
    await (await server.bus()).bus.publish('a');
    await server.claimAndCrash('g', 'a');
    const { transport } = await member('a', listener, options);
    await server.drained();
    expect(await transport.deadLetters()).toMatchObject([
      { attempts: 1, error: expect.stringContaining('died') },
    ]);
    expect(listener).not.toHaveBeenCalled();
  });

  it("returns a removed listener's unhandled events to the group without counting an attempt", async () => {
    const once = jest.fn();
    const later = jest.fn();
    const { bus } = await member('n', once, {}, { times: 1 });
    await publishAll(bus, 'n', range(5));
    await server.until(() => once.mock.calls.length > 0);
    await member('n', later, { takeoverAfter: 400 }, { envelope: true });
    await server.drained();
    expect(
      firsts(later)
        .map(({ payload, attempt }) => `${payload}/${attempt}`)
        .sort(),
    ).toEqual(['1/1', '2/1', '3/1', '4/1']);
  });

  it('finishes and acknowledges running events on close(), leaving the rest unread', async () => {
    const gate = deferred();
    const listener = jest.fn(() => gate.promise);
    const { bus, transport } = await member('n', listener, { concurrency: 2 });
    await publishAll(bus, 'n', range(10));
    await server.until(() => listener.mock.calls.length === 2);
    const closed = bus.close();
    gate.resolve();
    await closed;
    expect(firsts(listener)).toEqual([0, 1]);
    expect((await transport.status()).groups).toMatchObject([{ pending: 0, behind: 8 }]);
  });

  it("calls a group's listener on emit() without storing the event", async () => {
    const listener = jest.fn();
    const { bus } = await member('a', listener);
    bus.emit('a');
    expect(listener).toHaveBeenCalledTimes(1);
    // Waits for any publish that emit() might have started.
    await bus.idle();
    expect(await server.published()).toBe(0);
  });

  it("throws from on() and adds no listener when the group's concurrency is invalid", async () => {
    const { bus } = await member('a', () => {}, {
      concurrency: (group) => (group === 'g' ? 1 : 0),
    });
    expect(() => bus.on('a', () => {}, { group: 'bad' })).toThrow(
      '"concurrency" of the group "bad"',
    );
    expect(bus.listenerCount()).toBe(1);
  });
});
