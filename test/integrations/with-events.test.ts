import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { Global, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClsPluginTransactional,
  getTransactionHostToken,
  Propagation,
} from '@nestjs-cls/transactional';
import { TransactionalAdapterPrisma } from '@nestjs-cls/transactional-adapter-prisma';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { PrismaPg } from '@prisma/adapter-pg';
import { ClsModule } from 'nestjs-cls';
import { getEmitterToken, TypedEventsModule } from 'nestjs-typed-events';
import { withEvents } from 'nestjs-typed-events/transactional';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { DataSource, EntitySchema } from 'typeorm';
import { PrismaClient } from './generated/client.js';
import { fail, fails, ORDERS, range, startLedger } from './ledger.js';

const { url, audit, cleanups } = await startLedger();
const source = await new DataSource({
  type: 'postgres',
  url,
  entities: [new EntitySchema<any>(ORDERS)],
}).initialize();
const prisma = new PrismaClient({
  adapter: new PrismaPg({ connectionString: url }),
  transactionOptions: { maxWait: 60_000, timeout: 60_000 },
});

const typeOrm = () => new TransactionalAdapterTypeOrm({ dataSourceToken: 'source' });
const insertWithTypeOrm = (tx, id) => tx.insert('orders', { id });
const setups = [
  { title: 'TypeORM', name: undefined, adapter: typeOrm(), insert: insertWithTypeOrm },
  {
    title: 'TypeORM and followTransactions',
    name: 'followed',
    adapter: typeOrm(),
    insert: insertWithTypeOrm,
  },
  {
    title: 'Prisma, on a named connection and bus',
    name: 'prisma',
    adapter: new TransactionalAdapterPrisma({
      prismaInjectionToken: 'prisma',
      sqlFlavor: 'postgresql',
    }),
    insert: (tx, id) => tx.orders.create({ data: { id } }),
  },
];

@Global()
@Module({
  providers: [
    { provide: 'source', useValue: source },
    { provide: 'prisma', useValue: prisma },
  ],
  exports: ['source', 'prisma'],
})
class DatabaseModule {}

const plugins = setups.map(
  ({ name, adapter }) =>
    new ClsPluginTransactional({
      connectionName: name,
      adapter: withEvents(adapter as any, { bus: name }),
    }),
);

@Module({
  imports: [
    DatabaseModule,
    ClsModule.forRoot({ plugins }),
    ...setups.map(({ name }) => TypedEventsModule.forRoot({ name })),
  ],
})
class AppModule {}

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
followTransactions(app.get(getEmitterToken('followed')), source);
cleanups.push(
  () => app.close(),
  () => source.destroy(),
  () => prisma.$disconnect(),
);

for (const { title, name, insert } of setups) {
  describe(`withEvents: ${title}`, () => {
    const [bus, host] = [app.get(getEmitterToken(name)), app.get(getTransactionHostToken(name))];
    const agree = audit(bus);
    const method = (work, propagation = Propagation.Required) =>
      host.withTransaction(propagation, work);
    async function make(id) {
      await insert(host.tx, id);
      await (id % 2 ? bus.emit('made', id) : bus.publish('made', id));
    }

    // What is left of ids 2, 5 and 7: in one that commits, in one that fails, and failing itself.
    for (const [propagation, kept] of Object.entries<any>({
      Required: [2, 7],
      Mandatory: [2, 7],
      Supports: [2, 7],
      Nested: [2],
      RequiresNew: [2, 5],
      NotSupported: [2, 5, 7],
    })) {
      it(`delivers events only for committed rows under ${propagation} propagation inside an outer transaction`, async () => {
        const inner = (work) => method(work, Propagation[propagation]);
        await method(() => inner(() => make(2)).then(() => make(3)));
        await fails(
          method(() =>
            inner(() => make(5))
              .then(() => make(6))
              .then(fail),
          ),
        );
        await method(() => fails(inner(() => make(7).then(fail))));
        await agree([...kept, 3].sort());
      });
    }

    it('delivers events only for committed rows under Never, Supports, Nested and NotSupported propagation with no active outer transaction', async () => {
      for (const [id, propagation] of [
        Propagation.Never,
        Propagation.Supports,
        Propagation.Nested,
      ].entries()) {
        await fails(method(() => make(id).then(fail), propagation));
      }
      await fails(
        method(() =>
          method(() => method(() => make(5)).then(() => make(6)), Propagation.NotSupported).then(
            fail,
          ),
        ),
      );
      await agree([0, 1, 5, 6]);
    });

    it('delivers an event emitted under NotSupported propagation even if two enclosing transactions roll back', async () => {
      await fails(
        method(() =>
          bus.transaction(() => method(() => make(1), Propagation.NotSupported)).then(fail),
        ),
      );
      await agree([1]);
    });

    it('runs a listener after the commit outside any transaction, so that the listener can begin its own', async () => {
      let wasActive;
      bus.once('made', () => ((wasActive = host.isTransactionActive()), method(() => make(3))));
      await method(() => make(1));
      await agree([1, 3]);
      assert.equal(wasActive, false);
    });

    it('delivers only committed events when half of 100 concurrent transactions roll back', async () => {
      await Promise.allSettled(
        range(100).map((id) => method(() => make(id).then(() => id >= 50 && fail()))),
      );
      await agree(range(50));
    });
  });
}

it('withEvents() names the invalid argument in its error', () => {
  assert.throws(
    () => withEvents(TransactionalAdapterTypeOrm as any),
    /needs an adapter.*a function/,
  );
  assert.throws(() => withEvents(typeOrm(), { bus: '' }), /option "bus"/);
});
