import { expect, it, jest } from '@jest/globals';
import { publishAll } from '../support/buses.js';
import { deferred, range } from '../support/helpers.js';
import { describeOnEachTransport } from './each-transport.js';

describeOnEachTransport('dead letters and administration', (server) => {
  const { member } = server;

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
    await server.drained();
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
    const script = server.transport();
    expect(await script.redrive({ ids: [letters[0].id] })).toBe(1);
    const moved = await Promise.all([transport.redrive(), script.redrive()]);
    expect(moved[0] + moved[1]).toBe(2);
    await server.drained();
    expect(await transport.deadLetters()).toEqual([]);
    expect(seen).toEqual(letters.map(({ eventId, payload }) => ({ id: eventId, payload })));
    expect(ungrouped).toHaveBeenCalledTimes(3);
    expect(otherGroup).toHaveBeenCalledTimes(3);
  });

  it('reports an empty status() before any bus has connected', async () => {
    const script = server.transport();
    expect(await script.status()).toEqual({ length: 0, deadLetters: 0, groups: [] });
  });

  it("reports each group's backlog and running events in status()", async () => {
    await (await member(['a', 'b.*'], () => {}, {}, { group: 'away' })).bus.close();
    const gate = deferred();
    const listener = jest.fn((n) => n === 2 && gate.promise);
    const { bus, transport } = await member('a', listener, { concurrency: 1 });
    await publishAll(bus, 'a', range(3));
    await server.until(() => listener.mock.calls.length === 3);
    const { groups } = await transport.status();
    gate.resolve();
    expect(groups).toMatchObject([
      { group: 'away', selectors: ['a', 'b.*'], behind: 3, pending: 0 },
      { group: 'g', selectors: ['a'], behind: 0, pending: 1 },
    ]);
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
    await server.until(() => failures.length === 4);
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
    await transport.retire({ group: 'g', selector: 'b' });
    expect(await transport.retire({ group: 'other' })).toBe(0);
    expect(await transport.retire({ group: 'g' })).toBe(1);
    expect(await server.retryRecords()).toBe(0);
    expect(await transport.status()).toMatchObject({ groups: [], deadLetters: 2 });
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
    const { transport } = await server.bus();
    await expect((transport as any).discard()).rejects.toThrow(
      'argument of discard() must be an object',
    );
  });

  it('rejects retire() without a group', async () => {
    const { transport } = await server.bus();
    await expect((transport as any).retire({})).rejects.toThrow('"group" of retire()');
  });
});
