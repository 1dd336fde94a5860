import { setTimeout as pause } from 'node:timers/promises';
import { expect, it } from '@jest/globals';
import { range } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

/** The length of the soak. A slow machine takes longer, because the number of events is fixed. */
const SECONDS = Math.max(20, Number(process.env.SOAK_SECONDS ?? 0));
const BATCHES_PER_SECOND = 10;
const BATCH_SIZE = 100;
/** Small enough to be stored in the row, without compression. */
const PADDING = 'x'.repeat(400);

/** How many rows each event adds to a table. There are two replicas, and half the events are delayed. */
const ROWS_PER_EVENT = { outbox: 1, jobs: 1, broadcasts: 2, delayed_events: 0.5 };

describeWithPostgres('the tables of the PostgreSQL transport under steady load', () => {
  const postgres = usePostgres({ autovacuum_naptime: '1s' });

  /** Returns each table's row count, and its size on disk with the indexes. */
  async function measureTables() {
    const tables = await postgres.query(`
      select relname as name, pg_total_relation_size(oid)::float8 as bytes from pg_class
      where relnamespace = 'events'::regnamespace and relkind = 'r' order by relname`);
    for (const table of tables) table.rows = await postgres.count(table.name);
    return tables;
  }

  it(
    `level off in rows and in size on disk (${SECONDS} s)`,
    async () => {
      let handled = 0;
      const handle = ({ payload, attempt }) => {
        if (payload.n % 50 === 0 && attempt === 1) throw new Error('failed on purpose');
        handled++;
      };
      const buses = [];
      for (const _ of range(2)) {
        const options = { group: 'g', envelope: true, key: ({ key }) => key };
        const { bus } = await postgres.member('a', handle, { concurrency: 64 }, options);
        bus.on('a', () => {});
        buses.push(bus);
      }

      let published = 0;
      /** Publishes at a steady rate, and measures the tables once every event has been handled. */
      async function runFor(seconds) {
        for (const batch of range(seconds * BATCHES_PER_SECOND)) {
          const publishes = range(BATCH_SIZE).map(() => {
            const n = published++;
            // Keys keep changing, so that anything that is stored for each key would pile up.
            const payload = { n, key: n >> 2, padding: PADDING };
            return buses[batch % 2].publishWith({ delay: (n % 2) * 10 }, 'a', payload);
          });
          await Promise.all([...publishes, pause(1000 / BATCHES_PER_SECOND)]);
          // Backpressure, so that a slow machine does not measure a growing backlog.
          await postgres.until(() => published - handled <= 3 * BATCH_SIZE);
        }
        await postgres.until(() => handled >= published);
        await postgres.drained();
        await postgres.until(async () => (await postgres.count('broadcasts')) === 0);
        return measureTables();
      }
      const halfway = await runFor(SECONDS / 2);
      const atEnd = await runFor(SECONDS / 2);

      const rowCounts = (tables) => tables.map(({ name, rows }) => ({ name, rows }));
      expect(rowCounts(atEnd)).toEqual(rowCounts(halfway));
      // A table that never reused its space would grow by more than the payloads written to it.
      // The margin is for a vacuum that comes late. Other tables may gain a few pages.
      const growing = atEnd
        .map(({ name, bytes }, index) => ({
          name,
          growth: bytes - halfway[index].bytes,
          limit: ((ROWS_PER_EVENT[name] ?? 0) * (published / 2) * PADDING.length) / 2 + 65_536,
        }))
        .filter(({ growth, limit }) => growth > limit);
      expect(growing).toEqual([]);
      expect(handled).toBe(published);
    },
    SECONDS * 6000,
  );
});
