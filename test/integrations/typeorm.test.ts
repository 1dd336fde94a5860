import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { TypedEventsModule } from 'nestjs-typed-events';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { catchError, concatMap, finalize } from 'rxjs';
import * as latest from 'typeorm';
import * as old from 'typeorm-old';
import { serve } from './app.js';
import { fail, fails, ORDERS, range, startLedger } from './ledger.js';
import { inRolledBackTransaction } from './recipes/rolled-back-test.js';

const { url, outsider, stored, audit, cleanups } = await startLedger();

for (const [version, { DataSource, EntitySchema }] of Object.entries<any>({
  '1': latest,
  '0.3': old,
})) {
  const entities = [new EntitySchema(ORDERS)];
  const source = await new DataSource({ type: 'postgres', url, entities }).initialize();
  let requests = 0;
  const managers = new Map();
  const interceptor = {
    async intercept(context, next) {
      const runner = source.createQueryRunner();
      await runner.connect();
      await runner.startTransaction();
      managers.set(context.switchToHttp().getRequest().params.route, runner.manager);
      return next.handle().pipe(
        concatMap((value) => runner.commitTransaction().then(() => value)),
        catchError((error) => runner.rollbackTransaction().then(() => Promise.reject(error))),
        finalize(() => runner.release()),
      );
    },
  };
  const routes = range(40).map(
    (id) => () =>
      make(managers.get(String(id)), id).then(() => (requests++, id % 2 ? fail() : 'ok')),
  );
  const { app, bus, get } = await serve(
    {
      imports: [TypedEventsModule.forRoot()],
      providers: [{ provide: 'APP_INTERCEPTOR', useValue: interceptor }],
    },
    routes,
  );
  followTransactions(bus, source);
  cleanups.push(
    () => app.close(),
    () => source.destroy(),
  );

  async function make(manager, id, code = null) {
    await manager.insert('orders', { id, code });
    await (id % 4 < 2 ? bus.emit('made', id) : bus.publish('made', id));
  }

  /** As Nest's docs have it: the catch rolls back, and does not rethrow. */
  async function byHand(work, connects = true) {
    const runner = source.createQueryRunner();
    if (connects) await runner.connect();
    await runner.startTransaction();
    try {
      await work(runner.manager);
      await runner.commitTransaction();
    } catch {
      await runner.rollbackTransaction();
    } finally {
      await runner.release();
    }
  }

  const styles = {
    callback: (work) => source.transaction(work).catch(() => {}),
    QueryRunner: byHand,
    'QueryRunner without connect()': (work) => byHand(work, false),
    'callback in bus.transaction': (work) =>
      bus.transaction(() => source.transaction(work)).catch(() => {}),
    'QueryRunner in bus.transaction': (work) => bus.transaction(() => byHand(work)),
  };

  describe(`TypeORM ${version}`, () => {
    const agree = audit(bus);

    for (const [style, transaction] of Object.entries<any>(styles)) {
      it(`${style}: delivers events only if the COMMIT succeeds`, async () => {
        await transaction((manager) => make(manager, 1));
        await transaction((manager) => make(manager, 2).then(fail));
        await transaction((manager) => make(manager, 3).then(() => fails(make(manager, 1))));
        await transaction((manager) => make(manager, 4, 7).then(() => make(manager, 5, 7)));
        await transaction((manager) => make(manager, 6));
        await agree([1, 6]);
      });

      it(`${style}: delivers events only for committed rows when savepoints and independent inner transactions are used`, async () => {
        await transaction(async (manager) => {
          await make(manager, 1);
          await fails(manager.transaction((inner) => make(inner, 2).then(fail)));
          await manager.queryRunner.startTransaction();
          await make(manager, 3);
          await manager.queryRunner.rollbackTransaction();
          await manager.transaction((inner) => make(inner, 4));
          await transaction((other) => make(other, 5).then(fail));
          await make(manager, 6);
        });
        await transaction(async (manager) => {
          await manager.transaction((inner) => make(inner, 7));
          await transaction((other) => make(other, 8));
          await bus.withoutTransaction(() => make(source.manager, 9));
          await make(manager, 10).then(fail);
        });
        await agree([1, 4, 6, 8, 9]);
      });

      it(`${style}: delivers only committed events when half of 120 concurrent transactions roll back`, async () => {
        await Promise.all(
          range(120).map((id) =>
            transaction((manager) => make(manager, id).then(() => id % 2 && fail())),
          ),
        );
        await agree(range(60).map((n) => 2 * n));
      });
    }

    it('delivers only the events of the retry after a serialization failure', async () => {
      await outsider.query('create table if not exists counter as select 0 as n');
      const attempt = (id) =>
        source.transaction('SERIALIZABLE', async (manager) => {
          await manager.query('select * from counter');
          await make(manager, id);
          if (id === 1) await outsider.query('update counter set n = n + 1');
          await manager.query('update counter set n = n + 1');
        });
      await bus.transaction(() =>
        assert.rejects(attempt(1), { code: '40001' }).then(() => attempt(2)),
      );
      await agree([2]);
    });

    it('delivers events emitted in the transaction that save() opens implicitly, even if another subscriber throws', async () => {
      source.subscribers.push({
        afterInsert: ({ entity }) => void bus.emit('made', entity.id),
        afterTransactionCommit() {
          throw new Error('a subscriber failed');
        },
      });
      await fails(source.manager.save('orders', { id: 1 }));
      await fails(
        source.manager.save('orders', [
          { id: 2, code: 7 },
          { id: 3, code: 7 },
        ]),
      );
      source.subscribers.pop();
      await agree([1]);
    });

    it('delivers events only on commit when a helper function starts the transaction, and drops them if the QueryRunner is released uncommitted', async () => {
      const begin = async () => {
        const runner = source.createQueryRunner();
        await runner.connect();
        await runner.startTransaction();
        return runner;
      };
      for (const [id, end] of [
        [1, 'commitTransaction'],
        [2, 'rollbackTransaction'],
      ]) {
        const runner = await begin();
        await make(runner.manager, id);
        await runner[end]();
        await runner.release();
      }
      const runner = await begin();
      await make(runner.manager, 3);
      await runner.query('ROLLBACK');
      await runner.release();
      await make(source.manager, 4);
      await agree([1, 4]);
    });

    it('delivers an event emitted outside a running transaction callback, even if that transaction rolls back', async () => {
      await Promise.all([
        fails(source.transaction((manager) => manager.query('select pg_sleep(0.1)').then(fail))),
        make(source.manager, 1),
      ]);
      await agree([1]);
    });

    it('delivers only committed events when an interceptor opens a transaction for each of 40 concurrent requests', async () => {
      await Promise.all(range(40).map((id) => get(id).then((response) => response.text())));
      assert.equal(requests, 40);
      await agree(range(20).map((n) => 2 * n));
    });

    it('still runs listeners when the documented inRolledBackTransaction() recipe wraps a test in a transaction that rolls back', async () => {
      const heard = [];
      bus.removeAllListeners().on('made', (id) => heard.push(id));
      await inRolledBackTransaction(source, async (manager) => {
        await make(manager, 1);
        await fails(manager.transaction((inner) => make(inner, 4).then(fail)));
        await manager.transaction((inner) => make(inner, 5));
        await make(manager, 8);
      });
      assert.deepEqual(await stored(), []);
      assert.deepEqual(heard, [1, 5, 8]);
    });
  });
}
