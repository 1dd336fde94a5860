import { expect, it, jest } from '@jest/globals';
import { statsOf } from 'nestjs-typed-events/core';
import { deferred, never, throwing, work } from '../support/helpers.js';
import { describeOnEachTransport } from './each-transport.js';

describeOnEachTransport('retries and timeouts in groups', (server) => {
  const { member } = server;
  const boom = new Error('boom');
  const failing =
    (attempts) =>
    ({ attempt }) =>
      Promise.reject(attempts.push(attempt));

  it('retries only the handler that failed, with backoff', async () => {
    const { bus, failures } = await server.bus({ retryDelay: 40 });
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
    await server.drained();
    expect(calls).toMatchObject([1, 2, 3].map((attempt) => ({ id: calls[0].id, attempt })));
    expect(calls[1].at - calls[0].at).toBeGreaterThanOrEqual(39);
    expect(calls[2].at - calls[1].at).toBeGreaterThanOrEqual(79);
    expect(sibling).not.toHaveBeenCalled();
    expect(otherGroup).toHaveBeenCalledTimes(1);
    expect(everywhere).toHaveBeenCalledTimes(1);
    expect(failures.map(({ event }) => event.attempt)).toEqual([1, 2]);
    await server.until(async () => (await server.retryRecords()) === 0);
  });

  it.each([
    [{ attempts: 4, delay: 1 }, [1, 2, 3, 4]],
    [{ attempts: 1 }, [1]],
    [{ attempts: Infinity, delay: () => 1, when: (error) => error < 7 }, [1, 2, 3, 4, 5, 6, 7]],
    [{ attempts: 4, delay: 1, when: (error) => error < 3 }, [1, 2, 3]],
  ])(
    "lets a handler's retry option %j override the transport's retry options",
    async (retry, expected) => {
      const attempts = [];
      const options = { maxAttempts: 2, retry: () => false };
      const { bus, transport } = await server.member('x', failing(attempts), options, {
        retry,
        envelope: true,
      });
      await bus.publish('x');
      await server.drained();
      expect(attempts).toEqual(expected);
      expect(await transport.deadLetters()).toMatchObject([{ attempts: expected.length }]);
    },
  );

  it('statsOf() counts a failure in a group only after its last attempt', async () => {
    const { bus } = await server.member('x', failing([]), { maxAttempts: 3 }, { envelope: true });
    await bus.publish('x');
    await server.drained();
    expect(statsOf(bus)).toMatchObject([{ running: 0, waiting: 0, failed: 1 }]);
  });

  it("stores a handler's delayed retry on the server, so that another instance runs the retry", async () => {
    const attempts = [];
    const options = { takeoverAfter: 100 };
    const own = { retry: { attempts: 2, delay: 300 }, envelope: true };
    const first = await server.member('x', failing(attempts), options, own);
    await first.bus.publish('x');
    await server.until(() => server.delayedRetries());
    await first.bus.close();
    expect(attempts).toEqual([1]);
    const { transport } = await server.member('x', failing(attempts), options, own);
    await server.until(async () => (await transport.status()).deadLetters);
    expect(attempts).toEqual([1, 2]);
  });

  it('lets the retry option choose a delay, a dead letter or the default backoff, up to maxAttempts', async () => {
    const answers = { now: false, soon: 1, default: undefined, wrong: 'later' };
    const retry = jest.fn(({ error }) => answers[error.message]);
    const fail = (kind) => Promise.reject(new Error(kind));
    const { bus, transport, failures } = await member('n', fail, { retry, maxAttempts: 3 });
    for (const kind of Object.keys(answers)) await bus.publish('n', kind);
    await server.drained();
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
    // No instance holds the retry, but status() still counts the event as pending.
    expect(await server.claimed('g')).toBe(0);
    expect((await first.transport.status()).groups[0].pending).toBe(1);
    const other = jest.fn();
    const { bus } = await member('n', other, options);
    bus.on('n', flaky as any, { group: 'g', envelope: true });
    await server.until(() => calls.length === 2);
    await server.drained();
    expect(calls[1]).toEqual({ ...calls[0], attempt: 2, at: expect.any(Number) });
    expect(calls[1].at - calls[0].at).toBeGreaterThanOrEqual(700);
    expect(other).not.toHaveBeenCalled();
    expect(await server.retryRecords()).toBe(0);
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
    await server.until(() => transport.redrive());
    await server.until(() => seen.length >= 4);
    expect(seen.slice(0, 4)).toEqual([1, 2, 3, 1].map((attempt) => ({ ...details, attempt })));
  });

  it('retries a group listener that has suppressErrors set', async () => {
    const { bus, transport } = await member(
      'n',
      throwing(boom),
      { maxAttempts: 2 },
      { suppressErrors: true },
    );
    await bus.publish('n');
    await server.drained();
    expect(await transport.deadLetters()).toMatchObject([{ attempts: 2 }]);
  });

  it('caps the default backoff at takeoverAfter', async () => {
    const options = { takeoverAfter: 100, retryDelay: 86_400_000, maxAttempts: 3 };
    const { bus, transport } = await member('n', throwing(boom), options);
    await bus.publish('n');
    await server.until(async () => (await transport.status()).deadLetters);
    expect(await transport.deadLetters()).toMatchObject([{ attempts: 3 }]);
  });

  it('frees the concurrency slot and retries the event when a call exceeds handlerTimeout', async () => {
    const done = [];
    function fetchPage({ payload, attempt }) {
      return payload === 0 && attempt === 1 ? never() : done.push([payload, attempt]);
    }
    const options = { concurrency: 1, handlerTimeout: (group) => (group === 'g' ? 30 : undefined) };
    const { bus, failures } = await member('n', fetchPage, options, { envelope: true });
    await Promise.all([0, 1].map((n) => bus.publish('n', n)));
    await server.drained();
    await bus.idle();
    expect(done.sort()).toEqual([
      [0, 2],
      [1, 1],
    ]);
    expect(failures.map(({ error }) => error.message)).toEqual([
      expect.stringMatching(
        `^fetchPage of the group "g", on "n" with the id "${server.idPattern}", outlasted .* 30 ms`,
      ),
    ]);
  });

  it("lets a handler's timeout option override the transport's handlerTimeout", async () => {
    const handle = ({ attempt }) => (attempt === 1 ? never() : work(20));
    const { bus, transport, failures } = await server.member(
      'x',
      handle,
      { handlerTimeout: 1 },
      { timeout: 300, envelope: true },
    );
    await bus.publish('x');
    await server.drained();
    expect(failures.map(({ error }) => error.name)).toEqual(['HandlerTimeoutError']);
    expect(await transport.deadLetters()).toEqual([]);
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
    const { id } = await bus.waitFor('n', { envelope: true, trigger: () => bus.publish('n') });
    await server.warned(/running for over/);
    await server.leaseRenewed('g', 'n', 4);
    gate.resolve();
    expect(server.warnings).toEqual([
      expect.stringMatching(`^hang of the group "g".*${id}.*handlerTimeout`),
    ]);
  });
});
