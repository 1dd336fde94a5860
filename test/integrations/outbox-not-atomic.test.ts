// The transactions that postgresOutbox() cannot write to. Their events are stored after the commit.
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { boom, fail } from './ledger.js';
import { startTypeOrm, TYPEORM_VERSIONS } from './outbox-libraries.js';
import {
  assertCommittedTogether,
  outsider,
  startBus,
  storedEvents,
  url,
  warnings,
} from './outbox.js';

async function createDatabase(name) {
  await outsider.query(`create database ${name}`);
  return { type: 'postgres', url: url.replace(/postgres$/, name) };
}

const withSchema = await createDatabase('with_schema');
await (await startBus(postgresOutbox({ connection: withSchema.url }))).close();
const OTHER_DATABASES = {
  'another PostgreSQL database': await createDatabase('without_schema'),
  'another PostgreSQL database that has the same schema': withSchema,
  'sql.js': { type: 'sqljs' },
};

function assertWarnedOnce() {
  assert.equal(warnings.length, 1, warnings.join('\n'));
  assert.match(warnings[0], /stored after the commit.*publishWith\(\{ transaction \}\)/);
}

for (const [version, typeOrm] of TYPEORM_VERSIONS) {
  async function follow(options) {
    const source = await startTypeOrm(options, typeOrm);
    const bus = await startBus();
    followTransactions(bus, source);
    return { source, bus };
  }

  describe(`followTransactions with TypeORM ${version}`, () => {
    for (const [database, options] of Object.entries(OTHER_DATABASES)) {
      it(`stores the events of a transaction on ${database} after the commit, with one warning`, async () => {
        const { source, bus } = await follow({ ...options, synchronize: true });
        await source.manager.clear('orders');
        const order = (id, finish?) =>
          source.transaction(async (manager) => {
            await manager.insert('orders', { id });
            await bus.publish('made', id);
            await finish?.();
          });
        await order(1);
        await assert.rejects(order(2, fail), boom);
        await order(3);
        await bus.idle();
        assert.equal(await source.manager.count('orders'), 2);
        assert.deepEqual(await storedEvents(), [
          { id: 1, isAtomic: false },
          { id: 3, isAtomic: false },
        ]);
        assertWarnedOnce();
      });
    }

    it('stores a publish() from a before-commit hook after the commit, with one warning', async () => {
      const { source, bus } = await follow({});
      source.subscribers.push({ beforeTransactionCommit: () => bus.publish('made', 2) });
      await source.transaction(async (manager) => {
        await manager.insert('orders', [{ id: 1 }, { id: 2 }]);
        await bus.publish('made', 1);
      });
      await bus.idle();
      assert.deepEqual(await storedEvents(), [
        { id: 1, isAtomic: true },
        { id: 2, isAtomic: false },
      ]);
      assertWarnedOnce();
    });

    it('stores a publishWith({ transaction }) from a before-commit hook in the transaction', async () => {
      const { source, bus } = await follow({});
      source.subscribers.push({
        beforeTransactionCommit: ({ manager }) =>
          bus.publishWith({ transaction: manager }, 'made', 1),
      });
      await source.transaction((manager) => manager.insert('orders', { id: 1 }));
      await assertCommittedTogether([1]);
    });
  });
}
