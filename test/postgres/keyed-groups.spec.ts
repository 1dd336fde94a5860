import { expect, it, jest } from '@jest/globals';
import { firsts, publishAll } from '../support/buses.js';
import { deferred, never, range, work } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

describeWithPostgres('a group with a key on PostgreSQL', () => {
  const postgres = usePostgres();
  const { member } = postgres;
  /** The key of the payload "a1" is "a". */
  const byLetter = { key: (payload) => payload[0] };

  it('handles the events of each key one at a time and in order across two instances', async () => {
    const steps = range(6).map(() => []);
    const handle = async ({ key, n }) => {
      steps[key].push(`start ${n}`);
      await work((key + n) % 4);
      steps[key].push(`end ${n}`);
    };
    const listeners = [jest.fn(handle), jest.fn(handle)];
    const options = { concurrency: 2, pollInterval: 20 };
    for (const listener of listeners)
      await member('n', listener, options, { key: ({ key }) => key });
    const { bus } = await postgres.bus();
    await publishAll(
      bus,
      'n',
      range(25).flatMap((n) => range(6).map((key) => ({ key, n }))),
    );
    await postgres.drained();
    const inOrder = range(25).flatMap((n) => [`start ${n}`, `end ${n}`]);
    expect(steps).toEqual(range(6).map(() => inOrder));
    for (const listener of listeners) expect(listener).toHaveBeenCalled();
  });

  it('keeps the order of a key across event names and handlers', async () => {
    const handled = [];
    const { bus } = await member(
      'created',
      (id) => work(10).then(() => handled.push(id)),
      {},
      byLetter,
    );
    bus.on('paid', (id) => handled.push(id), { group: 'g', ...byLetter });
    await Promise.all(range(6).map((n) => bus.publish(n % 2 ? 'paid' : 'created', `a${n}`)));
    await postgres.drained();
    expect(handled).toEqual(range(6).map((n) => `a${n}`));
  });

  it('runs other keys, and the same key in other groups, while a key is busy', async () => {
    const gate = deferred();
    const listener = jest.fn((id) => id === 'a1' && gate.promise);
    const otherGroup = jest.fn();
    const { bus } = await member('n', listener, {}, byLetter);
    bus.on('n', otherGroup, { group: 'other', ...byLetter });
    await publishAll(bus, 'n', ['a1', 'a2', 'b1', 'b2']);
    await postgres.until(
      () => firsts(listener).includes('b2') && otherGroup.mock.calls.length === 4,
    );
    expect(firsts(listener)).toEqual(['a1', 'b1', 'b2']);
    gate.resolve();
  });

  /** Handles "a1" and "a2" with `handle`, and lists each attempt as "payload/attempt". */
  async function attemptsWith(handle, options) {
    const attempts = [];
    const listener = (event) => {
      attempts.push(`${event.payload}/${event.attempt}`);
      return handle(attempts.at(-1));
    };
    const instance = await member('n', listener, options, { ...byLetter, envelope: true });
    await publishAll(instance.bus, 'n', ['a1', 'a2']);
    await postgres.drained();
    return { ...instance, attempts };
  }

  it('holds a key while its event waits for a retry', async () => {
    const failTwice = (call) =>
      ['a1/1', 'a1/2'].includes(call) && Promise.reject(new Error('boom'));
    const { attempts } = await attemptsWith(failTwice, { retryDelay: 30 });
    expect(attempts).toEqual(['a1/1', 'a1/2', 'a1/3', 'a2/1']);
  });

  it('goes on with a key once its event has become a dead letter', async () => {
    const fail = (call) => call.startsWith('a1') && Promise.reject(new Error('boom'));
    const { attempts, transport } = await attemptsWith(fail, { maxAttempts: 2 });
    expect(attempts).toEqual(['a1/1', 'a1/2', 'a2/1']);
    expect(await transport.deadLetters()).toMatchObject([{ payload: 'a1' }]);
  });

  it('retries a hung call after handlerTimeout, and then goes on with the key', async () => {
    const { attempts } = await attemptsWith((call) => call === 'a1/1' && never(), {
      handlerTimeout: 50,
    });
    expect(attempts).toEqual(['a1/1', 'a1/2', 'a2/1']);
  });

  it.each([
    ['throws', () => JSON.parse('{'), 'SyntaxError'],
    ['returns undefined', () => undefined, 'must return a string or a number'],
  ])('dead-letters only the event for which the key function %s', async (_label, badKey, error) => {
    const listener = jest.fn();
    const key = (id) => (id === 'bad' ? badKey() : 'a');
    const { bus, transport } = await member('n', listener, { maxAttempts: 2 }, { key });
    await publishAll(bus, 'n', ['a1', 'bad', 'a2']);
    await postgres.drained();
    expect(firsts(listener)).toEqual(['a1', 'a2']);
    expect(await transport.deadLetters()).toMatchObject([
      { payload: 'bad', error: expect.stringContaining(error) },
    ]);
  });

  it('follows the commit order of concurrent transactions that lock the same row', async () => {
    await postgres.query('create table account as select 0 as version');
    const versions = [];
    const publishers = [];
    for (const _ of range(2))
      publishers.push(
        (await member('changed', (n) => versions.push(n), {}, { key: () => 'account' })).bus,
      );
    const change = (bus) =>
      postgres.transaction(async (transaction) => {
        const { rows } = await transaction.query(
          'update account set version = version + 1 returning version',
        );
        await bus.publishWith({ transaction }, 'changed', rows[0].version);
      });
    await Promise.all(range(40).map((n) => change(publishers[n % 2])));
    await postgres.drained();
    expect(versions).toEqual(range(40).map((n) => n + 1));
  });

  it('frees a key when retire() removes the event that held the key', async () => {
    const fail = () => Promise.reject(new Error('boom'));
    const old = await member('old', fail, { retry: () => 3_600_000 }, byLetter);
    await old.bus.publish('old', 'a1');
    await old.failure(/boom/);
    await old.bus.close();
    const listener = jest.fn();
    const { bus, transport } = await member('new', listener, { pollInterval: 20 }, byLetter);
    await publishAll(bus, 'new', ['a2', 'b1']);
    await postgres.until(() => listener.mock.calls.length > 0);
    expect(firsts(listener)).toEqual(['b1']);
    await transport.retire({ group: 'g', selector: 'old' });
    await postgres.drained();
    expect(firsts(listener)).toEqual(['b1', 'a2']);
  });
});
