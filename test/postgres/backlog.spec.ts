import { describe, expect, it } from '@jest/globals';
import { deferred } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

const BACKLOG = 20_000;
const HANDLED = 300;

// These tests count the rows that the server reads, which does not depend on the machine's speed.
describeWithPostgres('a backlog on PostgreSQL', () => {
  const postgres = usePostgres({ autovacuum: 'off' });

  /** Subscribes the group "g" to each name, and leaves no instance running. */
  async function subscribe(...names) {
    await (await postgres.member(names, () => {})).bus.close();
  }

  /** Adds events to the outbox as a publisher would, but much faster. */
  const fill = (name, count) =>
    postgres.query(
      `insert into events.outbox (group_id, subscription_ids, seq, name, event, size)
       select group_id, array[id], nextval('events.event_seq'), selector,
         json_build_object('id', n::text, 'args', json_build_array(n)), 30
       from events.subscriptions, generate_series(1, $2) n where selector = $1 order by n`,
      [name, count],
    );

  /** Handles at least `HANDLED` events, and returns how many rows the server read meanwhile. */
  async function rowsReadToHandle(name, key) {
    const enough = deferred();
    let calls = 0;
    const listener = () => void (++calls === HANDLED && enough.resolve());
    const { bus } = await postgres.member(name, listener, {}, { key });
    await enough.promise;
    await bus.close();
    // A connection reports its statistics at the latest when it ends.
    await postgres.until(async () => {
      const open = await postgres.query(
        `select from pg_stat_activity where application_name = 'nestjs-typed-events'`,
      );
      return open.length === 0;
    });
    const { read } = await postgres.until(async () => {
      const [totals] = await postgres.query(
        `select sum(seq_tup_read + idx_tup_fetch)::int as read,
           sum(n_tup_del) filter (where relname = 'jobs')::int as handled
         from pg_stat_user_tables where relname in ('outbox', 'jobs')`,
      );
      return totals.handled >= HANDLED && totals;
    });
    return read;
  }

  describe.each([
    ['no statistics', 'select'],
    ['the statistics of empty tables', 'vacuum analyze'],
  ])('when the planner has %s', (_, prepare) => {
    it.each([
      ['no key', undefined],
      ['many keys', (n) => n % 100],
    ])('a group with %s reads only the front of the backlog', async (_, key) => {
      await subscribe('a');
      await postgres.query(prepare);
      await fill('a', BACKLOG);
      expect(await rowsReadToHandle('a', key)).toBeLessThan(BACKLOG);
    });

    it('a group with one hot key reads each row only a few times', async () => {
      await subscribe('a');
      await postgres.query(prepare);
      await fill('a', BACKLOG);
      expect(await rowsReadToHandle('a', () => 'hot')).toBeLessThan(6 * BACKLOG);
    });

    it("an instance does not read the backlog of another service's selector", async () => {
      await subscribe('theirs', 'ours');
      await postgres.query(prepare);
      await fill('theirs', BACKLOG);
      await fill('ours', HANDLED);
      expect(await rowsReadToHandle('ours', undefined)).toBeLessThan(BACKLOG);
    });
  });
});
