// publish() with postgresOutbox(), in a transaction that followTransactions() or withEvents() follows.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { describe, it } from 'node:test';
import { NestFactory } from '@nestjs/core';
import {
  ClsPluginTransactional,
  getTransactionHostToken,
  Propagation,
} from '@nestjs-cls/transactional';
import { TransactionalAdapterPrisma } from '@nestjs-cls/transactional-adapter-prisma';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { ClsModule } from 'nestjs-cls';
import { TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { withEvents } from 'nestjs-typed-events/transactional';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import * as transactional from 'typeorm-transactional';
import { boom, fail } from './ledger.js';
import {
  startPrisma,
  startTypeOrm,
  TYPEORM_VERSIONS,
  withManager,
  withQueryRunner,
} from './outbox-libraries.js';
import {
  type App,
  assertCommittedTogether,
  createPool,
  nestLogger,
  onCleanup,
  open,
  startBus,
  type StartApp,
  storedEvents,
  testAtomicPublish,
  warnings,
} from './outbox.js';

const publishOn = (bus) => ({
  bus,
  publish: (_handle, name, payload) => bus.publish(name, payload),
});

for (const [version, typeOrm] of TYPEORM_VERSIONS) {
  for (const [kind, style] of Object.entries({
    'manager.transaction()': withManager,
    'a query runner': withQueryRunner,
  })) {
    describe(`followTransactions with ${kind} of TypeORM ${version}`, () => {
      testAtomicPublish(async ({ poolSize, transport }) => {
        const source = await startTypeOrm({ poolSize }, typeOrm);
        const bus = await startBus(transport(source.driver.master));
        followTransactions(bus, source);
        return { ...publishOn(bus), ...style(source) };
      });
    });
  }
}

/** Declares the shared tests, and the tests for a library that has propagation modes. */
function testPropagation(
  start: StartApp<App & Record<'requiresNew' | 'notSupported', App['transaction']>>,
) {
  testAtomicPublish(start);

  it('commits the event of a RequiresNew transaction although the outer transaction rolls back', async () => {
    const { transaction, order, requiresNew } = await open(start);
    const outer = transaction(async (handle) => {
      await order(handle, 1);
      await requiresNew((inner) => order(inner, 2));
      await fail();
    });
    await assert.rejects(outer, boom);
    await assertCommittedTogether([2]);
  });

  it('commits the events of the outer transaction although a RequiresNew transaction rolls back', async () => {
    const { transaction, order, requiresNew } = await open(start);
    await transaction(async (handle) => {
      await order(handle, 1);
      await assert.rejects(
        requiresNew((inner) => order(inner, 2).then(fail)),
        boom,
      );
      await order(handle, 3);
    });
    await assertCommittedTogether([1, 3]);
  });

  it('stores an event under NotSupported at once, and without a warning', async () => {
    const { transaction, order, notSupported } = await open(start);
    const outer = transaction(async (handle) => {
      await order(handle, 1);
      await notSupported((inner) => order(inner, 2));
      await fail();
    });
    await assert.rejects(outer, boom);
    assert.deepEqual(await storedEvents(), [{ id: 2, isAtomic: false }]);
    assert.deepEqual(warnings, []);
  });
}

/** Starts a Nest app with @nestjs-cls/transactional. The adapter injects `database` by that name. */
async function startWithEvents(adapter, database, transport) {
  const connectionName = randomUUID();
  const plugin = new ClsPluginTransactional({ connectionName, adapter: withEvents(adapter) });
  const app = await NestFactory.createApplicationContext(
    {
      module: class AppModule {},
      global: true,
      imports: [ClsModule.forRoot({ plugins: [plugin] }), TypedEventsModule.forRoot({ transport })],
      providers: [{ provide: 'database', useValue: database }],
      exports: ['database'],
    },
    { logger: nestLogger, abortOnError: false },
  );
  onCleanup(() => app.close());
  const host: any = app.get(getTransactionHostToken(connectionName));
  const under = (propagation) => (work) => host.withTransaction(propagation, () => work(host.tx));
  return {
    ...publishOn(app.get(TypedEventBus)),
    transaction: under(Propagation.Required),
    savepoint: (_handle, work) => under(Propagation.Nested)(work),
    requiresNew: under(Propagation.RequiresNew),
    notSupported: under(Propagation.NotSupported),
  };
}

for (const isFollowed of [false, true]) {
  describe(`withEvents with TypeORM${isFollowed ? ' and followTransactions' : ''}`, () =>
    testPropagation(async ({ poolSize, transport }) => {
      const source = await startTypeOrm({ poolSize });
      const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: 'database' });
      const app = await startWithEvents(adapter, source, transport(source.driver.master));
      if (isFollowed) followTransactions(app.bus, source);
      return { ...app, insert: withManager(source).insert };
    }));
}

describe('withEvents with Prisma', () =>
  testPropagation(async ({ poolSize, transport }) => {
    const pool = createPool(poolSize);
    const adapter = new TransactionalAdapterPrisma({
      prismaInjectionToken: 'database',
      sqlFlavor: 'postgresql',
    });
    const app = await startWithEvents(adapter, startPrisma(pool), transport(pool));
    return { ...app, insert: (transaction, data) => transaction.orders.create({ data }) };
  }));

describe('followTransactions with typeorm-transactional', () => {
  const { initializeTransactionalContext, StorageDriver } = transactional;
  initializeTransactionalContext({ storageDriver: StorageDriver.ASYNC_LOCAL_STORAGE });
  testPropagation(async ({ poolSize, transport }) => {
    const name = randomUUID();
    const dataSource = await startTypeOrm({ poolSize });
    transactional.addTransactionalDataSource({ name, dataSource });
    const bus = await startBus(transport(dataSource.driver.master));
    followTransactions(bus, dataSource);
    const under = (propagation) => (work) =>
      transactional.runInTransaction(() => work(dataSource.manager), {
        connectionName: name,
        propagation,
      });
    return {
      ...publishOn(bus),
      ...withManager(dataSource),
      transaction: under('REQUIRED'),
      requiresNew: under('REQUIRES_NEW'),
      notSupported: under('NOT_SUPPORTED'),
    };
  });
});
