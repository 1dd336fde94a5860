import { expect, it, jest } from '@jest/globals';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { redisStreams } from 'nestjs-typed-events/redis';
import { deferred, never, range, throwing, turn } from '../support/helpers.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

const firsts = (listener) => listener.mock.calls.map(([first]) => first);

describeWithRedis('groups over Redis', () => {
  const redis = useRedis();

  const { member } = redis;

  const publishAll = (bus, name, values) =>
    Promise.all(values.map((value) => bus.publish(name, value)));

  it('delivers each event to exactly one instance of each group', async () => {
    const one = jest.fn(turn);
    const two = jest.fn(turn);
    const audit = jest.fn();
    const { bus } = await member('n', one);
    await member('n', two);
    await member('n', audit, {}, { group: 'audit' });
    await publishAll(bus, 'n', range(500));
    await redis.drained();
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
    await redis.until(() => shipped.mock.calls.length > 0);
    await member('order.paid', paid);
    await redis.drained();
    expect(firsts(paid)).toEqual([1]);
    expect(firsts(shipped)).toEqual([2]);
  });

  it('delivers to a new group only the events published after on() was called', async () => {
    const { bus } = await redis.bus();
    await bus.waitFor('n', { trigger: () => bus.publish('n', 'earlier') });
    const listener = jest.fn();
    bus.on('n', listener, { group: 'g' });
    await bus.publish('n', 'later');
    await redis.drained();
    expect(firsts(listener)).toEqual(['later']);
  });

  it('delivers each event once, including the backlog, when a group adds overlapping selectors', async () => {
    const listener = jest.fn();
    await (await member('order.*', listener)).bus.close();
    const { bus } = await redis.bus();
    await bus.publish('order.paid', 'backlog');
    bus.on(['order.paid', 'order.*', '**'], listener, { group: 'g' });
    await bus.publish('order.paid', 'new');
    await bus.publish('other', 'other');
    await redis.drained();
    expect(firsts(listener).sort()).toEqual(['backlog', 'new', 'other']);
  });

  it('retries only the handler that failed, with backoff', async () => {
    const { bus, failures } = await redis.bus({ retryDelay: 40 });
    const calls = [];
    const sibling = jest.fn();
    const otherGroup = jest.fn();
    const everywhere = jest.fn();
    function flaky({ id, attempt }) {
      calls.push({ id, attempt, at: Date.now() });
      if (attempt < 3) throw new Error('not yet');
    }
    bus.on('a', flaky as any, { group: 'g', envelope: true });
    bus.on('a', sibling, { group: 'g' });
    bus.on('a', otherGroup, { group: 'other' });
    bus.on('a', everywhere);
    await bus.publish('a');
    await redis.drained();
    expect(calls).toMatchObject([1, 2, 3].map((attempt) => ({ id: calls[0].id, attempt })));
    expect(calls[1].at - calls[0].at).toBeGreaterThanOrEqual(39);
    expect(calls[2].at - calls[1].at).toBeGreaterThanOrEqual(79);
    expect(sibling).not.toHaveBeenCalled();
    expect(otherGroup).toHaveBeenCalledTimes(1);
    expect(everywhere).toHaveBeenCalledTimes(1);
    expect(failures.map(({ event }) => event.attempt)).toEqual([1, 2]);
    await redis.until(async () => !(await redis.client.exists('events:default:failed')));
  });

  /** Publishes three events that the group "g" dead-letters and two other listeners handle. */
  async function deadLetterThreeEvents() {
    let broken = true;
    const seen = [];
    async function charge({ id, payload }) {
      if (broken) throw new Error('declined');
      seen.push({ id, payload });
    }
    const { bus, transport } = await member('a', charge, { maxAttempts: 2 }, { envelope: true });
    const ungrouped = jest.fn();
    const otherGroup = jest.fn();
    bus.on('a', ungrouped);
    bus.on('a', otherGroup, { group: 'other' });
    await publishAll(bus, 'a', [1, 2, 3]);
    await redis.drained();
    const repair = () => (broken = false);
    return { transport, seen, ungrouped, otherGroup, repair };
  }

  it('dead-letters an event after maxAttempts', async () => {
    const { transport } = await deadLetterThreeEvents();
    expect(await transport.deadLetters()).toMatchObject(
      [1, 2, 3].map((payload) => ({
        name: 'a',
        payload,
        group: 'g',
        handler: 'charge',
        attempts: 2,
        error: 'Error: declined',
      })),
    );
  });

  it('filters deadLetters() by after, limit and group', async () => {
    const { transport } = await deadLetterThreeEvents();
    const letters = await transport.deadLetters();
    expect(await transport.deadLetters({ after: letters[0].id, limit: 1 })).toEqual([letters[1]]);
    expect(await transport.deadLetters({ group: 'other' })).toEqual([]);
  });

  it('redelivers each dead letter once on redrive(), and only to the group that failed', async () => {
    const { transport, seen, ungrouped, otherGroup, repair } = await deadLetterThreeEvents();
    const letters = await transport.deadLetters();
    repair();
    const script = redisStreams({ connection: redis.url });
    expect(await script.redrive({ ids: [letters[0].id] })).toBe(1);
    const moved = await Promise.all([transport.redrive(), script.redrive()]);
    expect(moved[0] + moved[1]).toBe(2);
    await redis.drained();
    expect(await transport.deadLetters()).toEqual([]);
    expect(seen).toEqual(letters.map(({ eventId, payload }) => ({ id: eventId, payload })));
    expect(ungrouped).toHaveBeenCalledTimes(3);
    expect(otherGroup).toHaveBeenCalledTimes(3);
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
    await redis.until(() => quick.mock.calls.length === 100 && listener.mock.calls.length >= 3);
    await redis.until(
      async () => (await redis.groups()).reduce((sum, { pending }) => sum + pending, 0) <= 3,
    );
    const pending = (await redis.groups())
      .filter(({ name }) => name.startsWith('["g"'))
      .map((group) => group.pending);
    expect(listener).toHaveBeenCalledTimes(3);
    expect(pending[0] + pending[1]).toBe(3);
    gate.resolve();
    await redis.drained();
    expect(listener).toHaveBeenCalledTimes(100);
  });

  it("redelivers a slow handler's event to another instance only after the first instance has closed", async () => {
    const options = { takeoverAfter: 600 };
    const slow = jest.fn(never);
    const rival = jest.fn();
    const first = await member('a', slow, options);
    await first.bus.publish('a');
    await redis.until(() => slow.mock.calls.length > 0);
    await member('a', rival, options, { envelope: true });
    // Twelve heartbeats take three times takeoverAfter. Each resets the entry's idle time.
    let renewals = 0;
    let lastIdle = 0;
    await redis.until(async () => {
      const [[, , idle]] = (await redis.client.xpending(STREAM, '["g","a"]', '-', '+', 1)) as any;
      if (idle < lastIdle) renewals++;
      lastIdle = idle;
      return renewals === 12;
    });
    expect(rival).not.toHaveBeenCalled();
    await first.bus.close({ timeout: 0 });
    await redis.drained();
    expect(firsts(rival)).toMatchObject([{ attempt: 2 }]);
  });

  it('dead-letters an event when the instance that was running the last attempt has crashed', async () => {
    const listener = jest.fn();
    const options = { takeoverAfter: 100, maxAttempts: 1 };
    await (await member('a', listener, options)).bus.close();
    await (await redis.bus()).bus.publish('a');
    await redis.client.xreadgroup('GROUP', '["g","a"]', 'crashed', 'STREAMS', STREAM, '>');
    const { transport } = await member('a', listener, options);
    await redis.drained();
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
    await redis.until(() => once.mock.calls.length > 0);
    await member('n', later, { takeoverAfter: 400 }, { envelope: true });
    await redis.drained();
    expect(
      firsts(later)
        .map(({ payload, attempt }) => `${payload}/${attempt}`)
        .sort(),
    ).toEqual(['1/1', '2/1', '3/1', '4/1']);
  });

  it('finishes and acknowledges running events on close(), leaving the rest unread', async () => {
    const gate = deferred();
    const listener = jest.fn(() => gate.promise);
    const { bus } = await member('n', listener, { concurrency: 2 });
    await publishAll(bus, 'n', range(10));
    await redis.until(() => listener.mock.calls.length === 2);
    const closed = bus.close();
    gate.resolve();
    await closed;
    expect(firsts(listener)).toEqual([0, 1]);
    expect(await redis.groups()).toMatchObject([{ pending: 0, lag: 8 }]);
  });

  it('trims to maxLength, but never past an event that an existing group has not acknowledged', async () => {
    const options = { maxLength: 100, takeoverAfter: 400, maxAttempts: 1 };
    const gate = deferred();
    const retired = await member('n', throwing(new Error('boom')), options, { group: 'retired' });
    await publishAll(retired.bus, 'n', range(1));
    await redis.drained();
    await retired.bus.close();
    const { bus, transport } = await member('n', (n) => n === 500 && gate.promise, options);
    await publishAll(bus, 'n', range(1000));
    const trims = async () =>
      Number(/cmdstat_xtrim:calls=(\d+)/.exec(await redis.client.info('commandstats'))?.[1] ?? 0);
    const afterTrim = async () => {
      const before = await trims();
      await redis.until(async () => (await trims()) > before);
      return redis.client.xlen(STREAM);
    };
    await redis.until(async () =>
      (await redis.groups()).some(({ lag, pending }) => lag === 0 && pending === 1),
    );
    expect(await afterTrim()).toBeGreaterThanOrEqual(1000);

    await redis.client.xgroup('DESTROY', STREAM, '["retired","n"]');
    const whilePending = await afterTrim();
    expect(whilePending).toBeGreaterThanOrEqual(500);
    expect(whilePending).toBeLessThan(600);
    gate.resolve();
    await redis.until(async () => (await redis.client.xlen(STREAM)) < 200);
    expect(await redis.client.xlen(STREAM)).toBeGreaterThanOrEqual(100);
    // The dead letter belongs to the destroyed group, so redrive() has nowhere to send the event.
    expect(await transport.redrive()).toBe(0);
    expect(await transport.deadLetters()).toHaveLength(1);
  });

  it('reports a pending entry that was deleted from the stream', async () => {
    await (await member('a', () => {})).bus.close();
    await (await redis.bus()).bus.publish('a');
    const [[, [[id]]]] = (await redis.client.xreadgroup(
      'GROUP',
      '["g","a"]',
      'crashed',
      'STREAMS',
      STREAM,
      '>',
    )) as any;
    await redis.client.xdel(STREAM, id);
    const { failure } = await member('a', () => {}, { takeoverAfter: 100 });
    expect((await failure(/was deleted/)).message).toContain(id);
  });

  it("calls a group's listener on emit() without storing the event", async () => {
    const listener = jest.fn();
    const { bus } = await member('a', listener);
    bus.emit('a');
    expect(listener).toHaveBeenCalledTimes(1);
    // Waits for any publish that emit() might have started.
    await bus.idle();
    expect(await redis.client.xlen(STREAM)).toBe(0);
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

  it('delivers an event that is published while a new bus is connecting', async () => {
    const { bus: sender } = await redis.bus();
    await redis.client.call('CLIENT', 'PAUSE', 50);
    const published = sender.publish('a', 1);
    const bus = new TypedEventBus({ transport: redisStreams({ connection: redis.url }) });
    const listener = jest.fn();
    bus.on('a', listener, { group: 'g' });
    await Promise.all([bus.waitFor('a'), published, bus.ready()]);
    await redis.drained();
    await bus.close();
    expect(firsts(listener)).toEqual([1]);
  });
});
