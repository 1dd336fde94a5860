// @nestjs-cls/transactional on TypeORM, with followTransactions.
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { Global, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClsPluginTransactional,
  getTransactionHostToken,
  Propagation,
} from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { ClsModule, ClsService } from 'nestjs-cls';
import { getEmitterToken, TypedEventsModule } from 'nestjs-typed-events';
import { withEvents } from 'nestjs-typed-events/transactional';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { DataSource } from 'typeorm';
import { fail, fails, startLedger } from './ledger.js';
import { checkSeparateHandlers } from './separate-handlers.js';

const { url, stored, cleanups } = await startLedger();
const source = await new DataSource({ type: 'postgres', url }).initialize();
const SETUPS = ['alone', 'with the manager option', 'beside withEvents'];

@Global()
@Module({ providers: [{ provide: 'source', useValue: source }], exports: ['source'] })
class DatabaseModule {}

const plugins = SETUPS.map((name) => {
  const plain = new TransactionalAdapterTypeOrm({ dataSourceToken: 'source' });
  const adapter = name === 'beside withEvents' ? withEvents(plain, { bus: name }) : plain;
  return new ClsPluginTransactional({ connectionName: name, adapter });
});

@Module({
  imports: [
    DatabaseModule,
    ClsModule.forRoot({ plugins }),
    ...SETUPS.map((name) => TypedEventsModule.forRoot({ name })),
  ],
})
class AppModule {}

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
cleanups.push(
  () => app.close(),
  () => source.destroy(),
);
const cls = app.get(ClsService);

for (const name of SETUPS) {
  const bus = app.get(getEmitterToken(name));
  const host: any = app.get(getTransactionHostToken(name));
  followTransactions(
    bus,
    source,
    name === 'with the manager option' ? { manager: () => host.tx } : {},
  );
  const insert = (id) => host.tx.query('insert into orders values ($1)', [id]);

  describe(`followTransactions ${name}`, () => {
    it('lets each handler that runs after a commit open its own transaction and read the tenant of the emitting code', () =>
      checkSeparateHandlers({
        bus,
        stored,
        insert,
        transactional: (work) => host.withTransaction(work),
        tenant: {
          get: () => cls.get('tenant'),
          run: (tenant, work) => cls.runWith({ tenant } as any, work),
        },
      }));

    it('runs a handler with no active transaction after a RequiresNew transaction commits inside an open outer transaction', async () => {
      let wasActive;
      bus.removeAllListeners().on('ordered', () => {
        wasActive = host.isTransactionActive();
        return insert(1);
      });
      const ordered = bus.waitFor('ordered');
      const inner = () =>
        host.withTransaction(Propagation.RequiresNew, async () => bus.emit('ordered'));
      await fails(
        host.withTransaction(() =>
          inner()
            .then(() => ordered)
            .then(() => bus.idle())
            .then(fail),
        ),
      );
      assert.equal(wasActive, false);
      assert.deepEqual(await stored(), [1]);
    });
  });
}
