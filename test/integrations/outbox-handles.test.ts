// publishWith({ transaction }) with the transaction object of each supported library.
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { EntitySchema, MikroORM } from '@mikro-orm/postgresql';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import knex from 'knex';
import { Kysely, PostgresDialect, sql } from 'kysely';
import { InvalidArgumentError } from 'nestjs-typed-events';
import {
  startPrisma,
  startTypeOrm,
  TYPEORM_VERSIONS,
  withManager,
  withQueryRunner,
} from './outbox-libraries.js';
import { createPool, onCleanup, startBus, storedEvents, testAtomicPublish, url } from './outbox.js';

/** Each function connects a library. `root` is the library's object that is not in a transaction. */
const libraries: Record<string, (poolSize: number) => Promise<any>> = {
  async Prisma(poolSize) {
    const pool = createPool(poolSize);
    const root = startPrisma(pool);
    return {
      root,
      pool,
      transaction: (work) => root.$transaction(work),
      savepoint: (transaction, work) => transaction.$transaction(work),
      insert: (transaction, data) => transaction.orders.create({ data }),
    };
  },

  async Kysely(poolSize) {
    const pool = createPool(poolSize);
    const root = new Kysely<any>({ dialect: new PostgresDialect({ pool }) });
    return {
      root,
      pool,
      transaction: (work) => root.transaction().execute(work),
      // Kysely has savepoint methods only on the object from startTransaction().
      async savepoint(transaction, work) {
        await sql`savepoint nested`.execute(transaction);
        try {
          await work(transaction);
          await sql`release nested`.execute(transaction);
        } catch (error) {
          await sql`rollback to nested`.execute(transaction);
          throw error;
        }
      },
      insert: (transaction, row) => transaction.insertInto('orders').values(row).execute(),
    };
  },

  async Drizzle(poolSize) {
    const pool = createPool(poolSize);
    const root = drizzle(pool);
    const orders = pgTable('orders', { id: integer(), code: integer() });
    return {
      root,
      pool,
      // Drizzle wraps the error of a failed COMMIT.
      transaction: (work) =>
        root.transaction(work).catch((error) => Promise.reject(error.query ? error.cause : error)),
      savepoint: (transaction, work) => transaction.transaction(work),
      insert: (transaction, row) => transaction.insert(orders).values(row),
    };
  },

  async Knex(max) {
    const root = knex({ client: 'pg', connection: url, pool: { min: 0, max } });
    onCleanup(() => root.destroy());
    return {
      root,
      transaction: (work) => root.transaction(work),
      savepoint: (transaction, work) => transaction.transaction(work),
      insert: (transaction, row) => transaction('orders').insert(row),
    };
  },

  async MikroORM(max) {
    const orders = new EntitySchema<any>({
      name: 'orders',
      properties: { id: { type: 'int', primary: true }, code: { type: 'int', nullable: true } },
    });
    const orm = await MikroORM.init({ clientUrl: url, entities: [orders], pool: { min: 0, max } });
    onCleanup(() => orm.close());
    return {
      root: orm.em.fork(),
      transaction: (work) => orm.em.fork().transactional(work),
      savepoint: (em, work) => em.transactional(work),
      insert: (em, row) => em.insert('orders', row),
    };
  },
};

for (const [version, typeOrm] of TYPEORM_VERSIONS) {
  for (const [kind, style] of Object.entries({
    manager: withManager,
    'query runner': withQueryRunner,
  })) {
    libraries[`the ${kind} of TypeORM ${version}`] = async (poolSize) => {
      const root = await startTypeOrm({ poolSize }, typeOrm);
      return { root, pool: root.driver.master, ...style(root) };
    };
  }
}

async function assertRefused(transaction) {
  const bus = await startBus();
  await assert.rejects(bus.publishWith({ transaction }, 'made', 1), {
    name: InvalidArgumentError.name,
    message: /^Cannot publish "made": its "transaction" .* Pass .* gives its callback/,
  });
  assert.deepEqual(await storedEvents(), []);
}

for (const [name, connect] of Object.entries(libraries)) {
  describe(`publishWith({ transaction }) with ${name}`, () => {
    testAtomicPublish(async ({ poolSize, transport }) => {
      const library = await connect(poolSize);
      const bus = await startBus(transport(library.pool));
      const publish = (transaction, event, payload) =>
        bus.publishWith({ transaction }, event, payload);
      return { ...library, bus, publish };
    });

    it("refuses the library's root object, and names the fix", async () =>
      assertRefused((await connect(1)).root));
  });
}

for (const [version, typeOrm] of TYPEORM_VERSIONS) {
  describe(`publishWith({ transaction }) outside a transaction of TypeORM ${version}`, () => {
    for (const [handle, handleOf] of Object.entries({
      "the data source's own manager": (source) => source.manager,
      'a query runner that has not started a transaction': (source) => source.createQueryRunner(),
      'a manager whose transaction has ended': (source) =>
        source.transaction(async (manager) => manager),
    })) {
      it(`refuses ${handle}`, async () =>
        assertRefused(await handleOf(await startTypeOrm({}, typeOrm))));
    }
  });
}
