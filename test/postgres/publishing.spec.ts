import { inspect } from 'node:util';
import { describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { firsts, publishAll } from '../support/buses.js';
import { deferred, range, rejection } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

/** Slows polling to its limit of once in 10 s. A wait of `BEFORE_POLL` ms ends before that poll. */
const RARE_POLLS = { pollInterval: 86_400_000, takeoverAfter: 86_400_000 };
const BEFORE_POLL = 7000;

describeWithPostgres('publishing on PostgreSQL', () => {
  const postgres = usePostgres();
  const { member } = postgres;

  describe('publishWith({ delay })', () => {
    it('delivers the event to groups and other listeners when due, without a poll', async () => {
      const times = [];
      const record = () => times.push(Date.now());
      const { bus } = await member('n', record, RARE_POLLS);
      bus.on('n', record);
      const publishedAt = Date.now();
      await bus.publishWith({ delay: 200 }, 'n');
      await postgres.until(() => times.length === 2, BEFORE_POLL);
      expect(Math.min(...times) - publishedAt).toBeGreaterThanOrEqual(200);
    });

    it("takes a place in the key's order when the event falls due", async () => {
      const gate = deferred();
      const listener = jest.fn(() => gate.promise);
      const { bus } = await member('n', listener, { pollInterval: 20 }, { key: () => 'k' });
      await bus.publishWith({ delay: 7_200_000 }, 'n', 'two hours');
      await bus.publishWith({ delay: 3_600_000 }, 'n', 'one hour');
      await publishAll(bus, 'n', ['running', 'queued']);
      await postgres.query(`update events.delayed_events set due_at = due_at - interval '2 hours'`);
      await postgres.until(async () => (await postgres.count('delayed_events')) === 0);
      await bus.publish('n', 'last');
      gate.resolve();
      await postgres.drained();
      expect(firsts(listener)).toEqual(['running', 'queued', 'one hour', 'two hours', 'last']);
    });

    it('survives a restart, and reaches the group and the listeners of a later instance', async () => {
      const details = { id: 'reminder', headers: { tenant: 'acme' } };
      const first = await member('n', () => {});
      await first.bus.publishWith({ ...details, delay: 3_600_000 }, 'n', 1);
      await first.bus.close();
      expect(first.failures).toEqual([]);
      const listener = jest.fn();
      const { bus } = await member('n', listener, { pollInterval: 20 }, { envelope: true });
      const trigger = () => postgres.query('update events.delayed_events set due_at = now()');
      expect(await bus.waitFor('n', { trigger })).toBe(1);
      await postgres.drained();
      expect(firsts(listener)).toMatchObject([{ ...details, payload: 1, attempt: 1 }]);
    });

    it('delivers each event once when two instances release due events', async () => {
      const listener = jest.fn();
      const { bus } = await member('n', listener);
      await member('n', listener);
      await Promise.all(range(100).map((n) => bus.publishWith({ delay: 50 + n }, 'n', n)));
      await postgres.until(async () => (await postgres.count('delayed_events')) === 0);
      await postgres.drained();
      expect(firsts(listener).sort((a, b) => a - b)).toEqual(range(100));
    });
  });

  describe('publishWith({ transaction })', () => {
    it('delivers the event after COMMIT, and not before', async () => {
      const listener = jest.fn();
      const { bus } = await member('n', listener);
      await postgres.transaction(async (transaction) => {
        await bus.publishWith({ transaction }, 'n', 'inside');
        await bus.publish('n', 'outside');
        await postgres.drained();
        expect(firsts(listener)).toEqual(['outside']);
      });
      await postgres.drained();
      expect(firsts(listener)).toEqual(['outside', 'inside']);
    });

    it.each([{}, { delay: 1 }])(
      'stores nothing after ROLLBACK, with the options %j',
      async (options) => {
        const heard = jest.fn();
        const { bus, transport } = await member('n', heard);
        bus.on('n', heard);
        const rolledBack = postgres.transaction(async (transaction) => {
          await bus.publishWith({ transaction, ...options }, 'n');
          throw new Error('boom');
        });
        await expect(rolledBack).rejects.toThrow('boom');
        expect(await transport.status()).toMatchObject({ length: 0 });
        await bus.waitFor('end', { trigger: () => bus.publish('end') });
        expect(heard).not.toHaveBeenCalled();
      },
    );

    it('drops only the events of a savepoint that is rolled back', async () => {
      const listener = jest.fn();
      const { bus } = await member('n', listener);
      await postgres.transaction(async (transaction) => {
        await bus.publishWith({ transaction }, 'n', 'before');
        await transaction.query('savepoint inner_work');
        await bus.publishWith({ transaction }, 'n', 'undone');
        await transaction.query('rollback to inner_work');
        await bus.publishWith({ transaction }, 'n', 'after');
      });
      await postgres.drained();
      expect(firsts(listener)).toEqual(['before', 'after']);
    });

    it("wakes another instance's group and listeners by notification after COMMIT", async () => {
      const { bus: sender } = await postgres.bus(RARE_POLLS);
      const heard = jest.fn();
      const { bus } = await member('n', heard, RARE_POLLS);
      bus.on('n', heard);
      // The reads that follow a start could find the first event without a notification.
      for (const round of [1, 2]) {
        await postgres.transaction((transaction) =>
          sender.publishWith({ transaction }, 'n', round),
        );
        await postgres.until(() => heard.mock.calls.length === 2 * round, BEFORE_POLL);
        await postgres.drained();
      }
      expect(firsts(heard)).toEqual([1, 1, 2, 2]);
    });

    it('delays no later event while the transaction stays open', async () => {
      const heard = jest.fn();
      const { bus } = await member('n', heard, {}, { key: () => 'k' });
      bus.on('n', heard);
      await postgres.transaction(async (transaction) => {
        await bus.publishWith({ transaction }, 'n', 'slow');
        await postgres.transaction((other) =>
          bus.publishWith({ transaction: other }, 'n', 'quick'),
        );
        await postgres.until(() => heard.mock.calls.length === 2);
      });
      await postgres.until(() => heard.mock.calls.length === 4);
      expect(firsts(heard)).toEqual(['quick', 'quick', 'slow', 'slow']);
    });

    it.each([
      ['a Pool', () => postgres.pool],
      ['a plain object', () => ({ query() {} })],
      ['a connection URL', () => 'postgres://app:hunter2@127.0.0.1/shop'],
      ['null', () => null],
    ])('rejects %s, and lists what to pass', async (_label, handle) => {
      const { bus, transport } = await member('n', () => {});
      const { message } = await rejection(bus.publishWith({ transaction: handle() }, 'n'));
      expect(message).toMatch(/not a known kind of transaction. Pass a pg client/);
      expect(message).not.toContain('hunter2');
      expect(await transport.status()).toMatchObject({ length: 0 });
    });

    it.each([
      ['without the schema', false],
      ['with a schema of the same name', true],
    ])('rejects a client on another database %s', async (_label, hasSchema) => {
      const { bus, transport } = await postgres.bus();
      const transaction = await new pg.Client(await postgres.createDatabase()).connect();
      if (hasSchema) await transaction.query(transport.migrationSql());
      await transaction.query('begin');
      const published = rejection(bus.publishWith({ transaction }, 'n'));
      const { message } = await published.finally(() => transaction.end());
      expect(message).toContain('on the database of postgresOutbox()');
    });
  });

  it('stores the events of a plain bus.transaction() after the commit, and warns once', async () => {
    const listener = jest.fn();
    const { bus } = await member('n', listener);
    for (const n of [1, 2]) await bus.transaction(() => bus.publish('n', n));
    await postgres.drained();
    expect(firsts(listener)).toEqual([1, 2]);
    expect(postgres.warnings).toEqual([
      expect.stringMatching(/stored after the commit.*followTransactions\(\)/),
    ]);
  });

  it.each([
    ['publish()', (bus) => bus.publish('n', 'secret')],
    [
      'publishWith({ transaction })',
      (bus) =>
        postgres.transaction((transaction) => bus.publishWith({ transaction }, 'n', 'secret')),
    ],
  ])(
    'rejects %s when the server refuses the row, leaving the payload out of the error',
    async (_label, publish) => {
      const { bus } = await postgres.bus();
      // The driver's error for a violated constraint quotes the whole row.
      await postgres.query('alter table events.broadcasts add constraint refuse_all check (false)');
      const error = await rejection(publish(bus));
      expect(error.message).toMatch(/Cannot publish "n" to PostgreSQL.*refuse_all/);
      expect(inspect(error, { depth: 9, showHidden: true })).not.toContain('secret');
    },
  );
});
