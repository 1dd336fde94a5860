import { expect, it, jest } from '@jest/globals';
import { redisStreams } from 'nestjs-typed-events/redis';
import { freePort } from '../support/free-port.js';
import { deferred, never, range, throwing } from '../support/helpers.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

const boom = new Error('boom');

describeWithRedis('timeouts, retries and administration of Redis groups', () => {
  const redis = useRedis();
  const { member } = redis;
  const keys = async () => (await redis.client.keys('*')).map((key) => key.split(':')[2]).sort();

  it('frees the concurrency slot and retries the event when a call exceeds handlerTimeout', async () => {
    const done = [];
    function fetchPage({ payload, attempt }) {
      return payload === 0 && attempt === 1 ? never() : done.push([payload, attempt]);
    }
    const options = { concurrency: 1, handlerTimeout: (group) => (group === 'g' ? 30 : undefined) };
    const { bus, failures } = await member('n', fetchPage, options, { envelope: true });
    await Promise.all([0, 1].map((n) => bus.publish('n', n)));
    await redis.drained();
    await bus.idle();
    expect(done.sort()).toEqual([
      [0, 2],
      [1, 1],
    ]);
    expect(failures.map(({ error }) => error.message)).toEqual([
      expect.stringMatching(
        /^fetchPage of the group "g", on "n" with the id "\d+-\d+", outlasted .* 30 ms/,
      ),
    ]);
  });

  it('warns once about a call that exceeds takeoverAfter when handlerTimeout is not set', async () => {
    const gate = deferred();
    const { bus } = await member(
      'n',
      function hang() {
        return gate.promise;
      },
      { takeoverAfter: 100 },
    );
    await bus.publish('n');
    await redis.warned(/running for over/);
    await redis.client.config('RESETSTAT');
    await redis.until(async () =>
      /cmdstat_xclaim:calls=[4-9]/.test(await redis.client.info('commandstats')),
    );
    gate.resolve();
    const [[id]] = await redis.client.xrange(STREAM, '-', '+');
    expect(redis.warnings).toEqual([
      expect.stringMatching(`^hang of the group "g".*${id}.*handlerTimeout`),
    ]);
  });

  it('lets the retry option choose a delay, a dead letter or the default backoff, up to maxAttempts', async () => {
    const answers = { now: false, soon: 1, default: undefined, wrong: 'later' };
    const retry = jest.fn(({ error }) => answers[error.message]);
    const fail = (kind) => Promise.reject(new Error(kind));
    const { bus, transport, failures } = await member('n', fail, { retry, maxAttempts: 3 });
    for (const kind of Object.keys(answers)) await bus.publish('n', kind);
    await redis.drained();
    const letters = await transport.deadLetters();
    expect(Object.fromEntries(letters.map(({ payload, attempts }) => [payload, attempts]))).toEqual(
      { now: 1, soon: 3, default: 3, wrong: 3 },
    );
    expect(retry).toHaveBeenCalledWith({ error: new Error('soon'), group: 'g', attempt: 2 });
    expect(
      failures.filter(({ error }) => /result of the option "retry"/.test(error.message)),
    ).toHaveLength(2);
  });

  it('runs a delayed retry after the app restarts, calling only the handler that failed', async () => {
    const options = { takeoverAfter: 100, retry: () => 700 };
    const calls = [];
    function flaky({ id, attempt, payload }) {
      calls.push({ id, attempt, payload, at: Date.now() });
      if (attempt === 1) throw boom;
    }
    const first = await member('n', flaky, options, { envelope: true });
    await first.bus.publish('n', Buffer.from([0, 255]));
    await first.failure(/boom/);
    await first.bus.close();
    // The retry waits outside the stream, but status() still counts the event as pending.
    expect((await redis.groups())[0].pending).toBe(0);
    expect((await first.transport.status()).groups[0].pending).toBe(1);
    const other = jest.fn();
    const { bus } = await member('n', other, options);
    bus.on('n', flaky as any, { group: 'g', envelope: true });
    await redis.until(() => calls.length === 2);
    await redis.drained();
    expect(calls[1]).toEqual({ ...calls[0], attempt: 2, at: expect.any(Number) });
    expect(calls[1].at - calls[0].at).toBeGreaterThanOrEqual(700);
    expect(other).not.toHaveBeenCalled();
    expect(await keys()).toEqual(['events', 'starts']);
  });

  it('keeps the id and headers from publishWith() across retries and redrive()', async () => {
    const seen = [];
    const fail = ({ id, headers, attempt }) => {
      seen.push({ id, headers, attempt });
      throw boom;
    };
    const options = {
      takeoverAfter: 100,
      maxAttempts: 3,
      retry: ({ attempt }) => (attempt === 1 ? 1 : 101),
    };
    const { bus, transport } = await member('n', fail, options, { envelope: true });
    const details = { id: 'row "1"', headers: { 'é\n': '\ud800' } };
    const trigger = () => bus.publishWith(details, 'n');
    expect(await bus.waitFor('n', { envelope: true, trigger })).toMatchObject(details);
    await redis.until(() => transport.redrive());
    await redis.until(() => seen.length >= 4);
    expect(seen.slice(0, 4)).toEqual([1, 2, 3, 1].map((attempt) => ({ ...details, attempt })));
  });

  it('rejects an event over maxEventSize at the publish() call inside a transaction', async () => {
    const { bus } = await redis.bus({ maxEventSize: 100 });
    await bus.transaction(async () => {
      await expect(bus.publish('n', 'a'.repeat(100))).rejects.toThrow('maxEventSize');
    });
    expect(await redis.client.xlen(STREAM)).toBe(0);
  });

  it('stores an event published in a transaction only at the commit', async () => {
    const { bus } = await redis.bus();
    await bus.transaction(async () => {
      await bus.publish('n');
      expect(await redis.client.xlen(STREAM)).toBe(0);
    });
    expect(await redis.client.xlen(STREAM)).toBe(1);
  });

  it('retries a group listener that has suppressErrors set', async () => {
    const { bus, transport } = await member(
      'n',
      throwing(boom),
      { maxAttempts: 2 },
      { suppressErrors: true },
    );
    await bus.publish('n');
    await redis.drained();
    expect(await transport.deadLetters()).toMatchObject([{ attempts: 2 }]);
  });

  it('caps the default backoff at takeoverAfter', async () => {
    const options = { takeoverAfter: 100, retryDelay: 86_400_000, maxAttempts: 3 };
    const { bus, transport } = await member('n', throwing(boom), options);
    await bus.publish('n');
    await redis.until(() => redis.client.exists('events:default:dead'));
    expect(await transport.deadLetters()).toMatchObject([{ attempts: 3 }]);
  });

  it('reports an empty status() before any bus has connected', async () => {
    const script = redisStreams({ connection: redis.url });
    expect(await script.status()).toEqual({ length: 0, deadLetters: 0, groups: [] });
  });

  it('identifies the group that blocks trimming, in a warning and in status()', async () => {
    const script = redisStreams({ connection: redis.url });
    await (await member(['a', 'b.*'], () => {}, {}, { group: 'away' })).bus.close();
    const gate = deferred();
    const listener = (n) => (n === 0 ? gate.promise : n === 1 && Promise.reject(boom));
    const { bus } = await member('a', listener, {
      maxLength: 1,
      maxAttempts: 1,
      takeoverAfter: 100,
    });
    await Promise.all(range(300).map((n) => bus.publish('a', n)));
    expect(await redis.warned(/holds 300 events/)).toMatch(/group "away" has yet.*retire/);
    await redis.until(async () =>
      (await redis.groups()).some(({ lag, pending }) => lag === 0 && pending === 1),
    );
    const status = await script.status();
    gate.resolve();
    expect(status).toEqual({
      length: 300,
      deadLetters: 1,
      groups: [
        {
          group: 'away',
          selectors: ['a', 'b.*'],
          behind: 300,
          pending: 0,
          oldestAge: expect.any(Number),
        },
        { group: 'g', selectors: ['a'], behind: 0, pending: 1, oldestAge: expect.any(Number) },
      ],
    });
    for (const { oldestAge } of status.groups) {
      expect(oldestAge).toBeGreaterThanOrEqual(40);
      expect(oldestAge).toBeLessThan(30_000);
    }
  });

  it('rejects status() when Redis is read-only, frozen or down', async () => {
    const script = redisStreams({ connection: redis.url, timeout: 300 });
    await redis.client.replicaof('127.0.0.1', await freePort());
    await expect(script.status()).rejects.toThrow(/status\(\) failed on Redis.*READONLY/);
    redis.signal('SIGSTOP');
    await expect(script.status()).rejects.toThrow('no answer in 300 ms');
    await redis.kill();
    await expect(script.status()).rejects.toThrow('ECONNREFUSED');
  });

  /** Leaves the group "g" with a short retry, a long retry and two dead letters. */
  async function leaveFailedEvents() {
    const delays = { short: 20_000, long: 3_600_000, dead: false };
    const retry = ({ error }) => delays[error.message];
    const { bus, transport, failures } = await member(
      ['a', 'b'],
      (kind) => Promise.reject(new Error(kind)),
      { retry },
    );
    for (const kind of ['short', 'long', 'dead', 'dead']) await bus.publish('a', kind);
    await redis.until(() => failures.length === 4);
    await bus.close();
    return transport;
  }

  it('unsubscribes a group from one event name or pattern with retire({ group, selector })', async () => {
    const transport = await leaveFailedEvents();
    expect(await transport.retire({ group: 'g', selector: 'b' })).toBe(1);
    expect((await transport.status()).groups).toMatchObject([{ selectors: ['a'], pending: 2 }]);
  });

  it('removes a group and its retries, but not its dead letters, with retire({ group })', async () => {
    const transport = await leaveFailedEvents();
    expect(await keys()).toEqual(['dead', 'delayed', 'due', 'events', 'failed', 'starts']);
    await transport.retire({ group: 'g', selector: 'b' });
    expect(await transport.retire({ group: 'other' })).toBe(0);
    expect(await transport.retire({ group: 'g' })).toBe(1);
    expect(await keys()).toEqual(['dead', 'events']);
    expect(await redis.groups()).toEqual([]);
  });

  it('deletes the matching dead letters with discard(), even for a group that retire() has removed', async () => {
    const transport = await leaveFailedEvents();
    await transport.retire({ group: 'g' });
    expect(await transport.discard({ group: 'other' })).toBe(0);
    expect(await transport.discard({ limit: 1 })).toBe(1);
    expect(await transport.discard({})).toBe(1);
    expect(await transport.discard({})).toBe(0);
  });

  it('rejects discard() without a query', async () => {
    const { transport } = await redis.bus();
    await expect((transport as any).discard()).rejects.toThrow(
      'argument of discard() must be an object',
    );
  });

  it('rejects retire() without a group', async () => {
    const { transport } = await redis.bus();
    await expect((transport as any).retire({})).rejects.toThrow('"group" of retire()');
  });
});
