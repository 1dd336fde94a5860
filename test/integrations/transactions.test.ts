import assert from 'node:assert/strict';
import { beforeEach, describe, it } from 'node:test';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClsPluginTransactional,
  Propagation,
  Transactional,
  TransactionHost,
} from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { PrismaPg } from '@prisma/adapter-pg';
import { Kysely, PostgresDialect, sql } from 'kysely';
import { ClsModule } from 'nestjs-cls';
import { TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { Pool } from 'pg';
import { DataSource, EntitySchema } from 'typeorm';
import { PrismaClient } from './generated/client.js';
import { boom, ORDERS, startLedger } from './ledger.js';
import { EventsOutsideTransactions, withEvents } from './pasted-recipe.js';

const { url, stored, cleanups } = await startLedger();

const entities = [new EntitySchema(ORDERS)];
const dataSource = await new DataSource({ type: 'postgres', url, entities }).initialize();
const prisma = new PrismaClient({
  adapter: new PrismaPg({ connectionString: url }),
  transactionOptions: { maxWait: 60_000, timeout: 60_000 },
});
const kysely = new Kysely<any>({
  dialect: new PostgresDialect({ pool: new Pool({ connectionString: url }) }),
});

@Injectable()
class Decorated {
  @Transactional() required(work) {
    return work();
  }
  @Transactional(Propagation.Nested) nested(work) {
    return work();
  }
  @Transactional(Propagation.RequiresNew) requiresNew(work) {
    return work();
  }
  @Transactional(Propagation.NotSupported) notSupported(work) {
    return work();
  }
}

@Module({ providers: [{ provide: DataSource, useValue: dataSource }], exports: [DataSource] })
class DatabaseModule {}

const failures = [];
const adapter = withEvents(new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource }));

@Module({
  imports: [
    TypedEventsModule.forRoot({ onError: (error) => failures.push(error) }),
    ClsModule.forRoot({
      global: true,
      plugins: [new ClsPluginTransactional({ imports: [DatabaseModule], adapter })],
    }),
  ],
  providers: [Decorated, EventsOutsideTransactions],
})
class AppModule {}

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
const [bus, decorated, host] = [
  app.get(TypedEventBus),
  app.get(Decorated),
  app.get<TransactionHost<TransactionalAdapterTypeOrm>>(TransactionHost),
];

cleanups.push(async () => {
  await app.close();
  await Promise.all([dataSource.destroy(), prisma.$disconnect(), kysely.destroy()]);
});

const heard = [];

beforeEach(() => {
  heard.length = failures.length = 0;
  bus.removeAllListeners().on('created', (id) => void heard.push(id));
});

const orms = {
  TypeORM: {
    transaction: (work) => bus.transaction(() => dataSource.transaction(work)),
    savepoint: (manager, work) => bus.transaction(() => manager.transaction(work)),
    insert: (manager, row) => manager.insert('orders', row),
  },
  Prisma: {
    transaction: (work) => bus.transaction(() => prisma.$transaction(work)),
    savepoint: (tx, work) => bus.transaction(() => tx.$transaction(work)),
    insert: (tx, data) => tx.orders.create({ data }),
  },
  Kysely: {
    transaction: (work) => bus.transaction(() => kysely.transaction().execute(work)),
    savepoint: (trx, work) =>
      bus.transaction(async () => {
        await sql`savepoint part`.execute(trx);
        await work(trx).catch(async (error) => {
          await sql`rollback to savepoint part`.execute(trx);
          throw error;
        });
      }),
    insert: (trx, row) => trx.insertInto('orders').values(row).execute(),
  },
  '@Transactional()': {
    transaction: (work) => decorated.required(work),
    savepoint: (_, work) => decorated.nested(work),
    insert: (_, row) => host.tx.insert('orders', row),
  },
};

for (const [name, { transaction, savepoint, insert }] of Object.entries(orms)) {
  describe(name, () => {
    async function create(tx, id, code = null) {
      await insert(tx, { id, code });
      await (id % 4 < 2 ? bus.emit('created', id) : bus.publish('created', id));
    }

    it('runs a handler after the commit, so that the handler can read the row and begin a transaction', async () => {
      let seen;
      bus.once('created', async () => {
        seen = await stored();
        await transaction((tx) => create(tx, 2));
      });
      await transaction((tx) => create(tx, 1));
      await bus.idle();
      assert.deepEqual(await stored(), [1, 2]);
      assert.deepEqual(seen, [1]);
      assert.deepEqual(heard, [1, 2]);
      assert.deepEqual(failures, []);
    });

    it('delivers nothing after a throw, or a COMMIT that fails on a deferred constraint', async () => {
      await assert.rejects(
        transaction((tx) => create(tx, 1).then(() => Promise.reject(boom))),
        boom,
      );
      let reachedCommit = false;
      const clash = async (tx) => {
        for (const id of [1, 2]) await create(tx, id, 7);
        reachedCommit = true;
      };
      await assert.rejects(transaction(clash), /unique/i);
      await bus.idle();
      assert.deepEqual(await stored(), []);
      assert.deepEqual(reachedCommit, true);
      assert.deepEqual(heard, []);
    });

    it('rolls back when an emitSerial() handler fails, but not when an afterCommit handler fails', async () => {
      bus.on('saving', async (id) => assert.notEqual(id, 1));
      bus.on('saving', () => Promise.reject(boom), { afterCommit: true });
      const save = (id) =>
        transaction((tx) => create(tx, id).then(() => bus.emitSerial('saving', id)));
      await assert.rejects(save(1), assert.AssertionError);
      await save(2);
      await bus.idle();
      assert.deepEqual(await stored(), [2]);
      assert.deepEqual(heard, [2]);
      assert.deepEqual(failures, [boom]);
    });

    it('drops only the events of a savepoint that rolls back', async () => {
      await transaction(async (tx) => {
        await create(tx, 1);
        await assert.rejects(
          savepoint(tx, (inner) => create(inner, 2).then(() => Promise.reject(boom))),
          boom,
        );
        await savepoint(tx, (inner) => create(inner, 4));
        assert.deepEqual(heard, []);
      });
      assert.deepEqual(await stored(), [1, 4]);
      assert.deepEqual(heard, [1, 4]);
    });

    it('delivers only committed events when half of 200 concurrent transactions roll back', async () => {
      const ids = Array.from({ length: 200 }, (_, id) => id);
      await Promise.allSettled(
        ids.map((id) =>
          transaction((tx) => create(tx, id).then(() => id % 2 && Promise.reject(boom))),
        ),
      );
      await bus.idle();
      const committed = ids.filter((id) => id % 2 === 0);
      assert.deepEqual(await stored(), committed);
      assert.deepEqual(
        heard.sort((a, b) => a - b),
        committed,
      );
    });
  });
}

describe('an adapter that wraps bus.transaction() by hand instead of using withEvents()', () => {
  it('runs handlers after the commit with no active transaction', async () => {
    bus.on('created', () => void heard.push(host.isTransactionActive()));
    await decorated.required(async () => bus.emit('created', host.isTransactionActive()));
    assert.deepEqual(heard, [true, false]);
  });

  it('delivers events emitted under NotSupported or RequiresNew propagation even if the outer transaction rolls back', async () => {
    const outer = async () => {
      await decorated.required(async () => bus.emit('created', 'joined'));
      await decorated.notSupported(async () =>
        heard.push(bus.emit('created', 'outside') && 'at once'),
      );
      await decorated.requiresNew(async () => bus.emit('created', 'own'));
      bus.emit('created', 'outer');
      throw boom;
    };
    await assert.rejects(decorated.required(outer), boom);
    assert.deepEqual(heard, ['outside', 'at once', 'own']);
  });
});

it('known limit: delivers events of a transaction that PostgreSQL aborted after a swallowed SQL error', async () => {
  await orms.TypeORM.transaction(async (manager) => {
    await orms.TypeORM.insert(manager, { id: 1 });
    bus.emit('created', 1);
    await orms.TypeORM.insert(manager, { id: 1 }).catch(() => {});
  });
  assert.deepEqual(await stored(), []);
  assert.deepEqual(heard, [1]);
});
