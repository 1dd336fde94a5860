// The tests of typeorm-transactional. Its storage driver is set once for each process, so each driver has
// a test file that imports these.
import { AsyncLocalStorage } from 'node:async_hooks';
import { it } from 'node:test';
import { TypedEventBus } from 'nestjs-typed-events';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { DataSource, EntitySchema } from 'typeorm';
import * as library from 'typeorm-transactional';
import { fail, fails, ORDERS, range, startLedger } from './ledger.js';
import { checkSeparateHandlers } from './separate-handlers.js';

const { url, stored, audit, cleanups } = await startLedger();
library.initializeTransactionalContext({
  storageDriver: library.StorageDriver[process.env.STORAGE_DRIVER],
});
const source = new DataSource({ type: 'postgres', url, entities: [new EntitySchema<any>(ORDERS)] });
library.addTransactionalDataSource(await source.initialize());
const bus = new TypedEventBus();
followTransactions(bus, source);
cleanups.push(
  () => bus.close(),
  () => source.destroy(),
);
const agree = audit(bus);

const method = (work, propagation?) => library.runInTransaction(work, { propagation });

async function make(id) {
  await source.manager.insert('orders', { id });
  bus.emit('made', id);
}

for (const [propagation, survives] of Object.entries({
  REQUIRED: false,
  MANDATORY: false,
  SUPPORTS: false,
  NESTED: true,
  REQUIRES_NEW: true,
  NOT_SUPPORTED: true,
})) {
  it(`typeorm-transactional: delivers events only for committed rows under ${propagation} propagation, whether the outer transaction commits or fails`, async () => {
    await method(() =>
      make(1)
        .then(() => method(() => make(2), propagation))
        .then(() => make(3)),
    );
    await fails(
      method(() =>
        make(4)
          .then(() => method(() => make(5), propagation))
          .then(() => make(6))
          .then(fail),
      ),
    );
    await agree(survives ? [1, 2, 3, 5] : [1, 2, 3]);
  });
}

it('typeorm-transactional: delivers events only for committed rows when its transactions are mixed with bus.transaction() and dataSource.transaction()', async () => {
  await fails(method(() => bus.transaction(() => make(1)).then(fail)));
  await bus.transaction(() => method(() => fails(method(() => make(2).then(fail)))));
  await fails(
    source.transaction(async (manager) => {
      await manager.insert('orders', { id: 3 });
      bus.emit('made', 3);
      await fail();
    }),
  );
  await agree([2]);
});

it('typeorm-transactional: a listener that runs after a commit can write rows', async () => {
  bus.on('next', (id) => make(id));
  await method(async () => bus.emit('next', 1));
  await agree([1]);
  await fails(
    method(async () => {
      await method(async () => bus.emit('next', 2), 'REQUIRES_NEW');
      await bus.waitFor('next');
      await bus.idle().then(fail);
    }),
  );
  await agree(
    await source
      .query('select id from orders order by id')
      .then((rows) => rows.map(({ id }) => id)),
  );
});

it('typeorm-transactional: delivers only committed events when half of 100 concurrent transactions roll back', async () => {
  await Promise.allSettled(
    range(100).map((id) => method(() => make(id).then(() => id % 2 && fail()))),
  );
  await agree(range(50).map((n) => 2 * n));
});

it('typeorm-transactional: lets each handler that runs after a commit open its own transaction and read the tenant of the emitting code', () => {
  const tenants = new AsyncLocalStorage();
  return checkSeparateHandlers({
    bus,
    stored,
    transactional: method,
    insert: (id) => source.manager.insert('orders', { id }),
    tenant: { get: () => tenants.getStore(), run: (name, work) => tenants.run(name, work) },
  });
});
