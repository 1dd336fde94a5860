import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { DataSource, EntitySchema } from 'typeorm';
import { runScript } from '../support/child.js';
import { deferred, range, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

// An embedded database has one query runner for everything. PostgreSQL is in test/integrations.
const entities = [
  new EntitySchema<any>({ name: 'item', columns: { id: { type: 'int', primary: true } } }),
];
const fail = throwing(new Error('boom'));
let [bus, source, heard, undo]: any[] = [];

beforeEach(async () => {
  [{ bus }, heard] = [watchedBus(), []];
  source = new DataSource({ type: 'sqljs', entities, synchronize: true });
  undo = followTransactions(bus, source);
  await source.initialize();
  bus.on('made', (id) => heard.push(id));
});

afterEach(() => Promise.all([bus.close(), source.destroy()]));

async function make(manager, id) {
  await manager.insert('item', { id });
  bus.emit('made', id);
}

async function expectRowsAndEvents(ids) {
  const rows = await source.query('select id from item order by id');
  expect(rows.map(({ id }) => id)).toEqual(ids);
  expect(heard).toEqual(ids);
}

it('delivers only the events of committed transactions and savepoints', async () => {
  await rejection(source.transaction((manager) => make(manager, 1).then(fail)));
  await source.transaction(async (manager) => {
    await make(manager, 2);
    await source.query('select 1');
    await rejection(manager.transaction((inner) => make(inner, 3).then(fail)));
    await manager.transaction((inner) => make(inner, 4));
    expect(heard).toEqual([]);
  });
  await make(source.manager, 5);
  await expectRowsAndEvents([2, 4, 5]);
});

it('does not delay events that unrelated code emits while a transaction is open', async () => {
  const [opened, go] = [deferred(), deferred()];
  let timer;
  await source.transaction(
    async () => void (timer = opened.promise.then(() => bus.emit('made', 'timer'))),
  );
  const open = rejection(source.transaction(() => (opened.resolve(), go.promise.then(fail))));
  await timer;
  await source.manager.find('item');
  bus.emit('made', 'caller');
  go.resolve();
  await open;
  expect(heard).toEqual(['timer', 'caller']);
});

it('delivers events only for committed rows when transactions overlap on one connection', async () => {
  const [opened, go] = [deferred(), deferred()];
  const first = rejection(source.transaction(() => (opened.resolve(), go.promise.then(fail))));
  await opened.promise;
  await source.transaction((manager) => make(manager, 1));
  go.resolve();
  await first;
  await expectRowsAndEvents([]);
});

it('bus.close() waits for a transaction that a listener begins after a commit', async () => {
  bus.once('made', () => source.transaction((manager) => make(manager, 2)));
  const held = deferred();
  const work = source.transaction((manager) =>
    make(manager, 1).then(held.resolve).then(turn).then(turn),
  );
  await held.promise;
  await Promise.all([bus.close(), work]);
  await expectRowsAndEvents([1, 2]);
});

it('delivers or drops events by the outcome of the database transaction, whether it is inside or around bus.transaction()', async () => {
  followTransactions(bus, source);
  await rejection(
    bus.transaction(() => source.transaction((manager) => make(manager, 1)).then(fail)),
  );
  await rejection(
    source.transaction((manager) => bus.transaction(() => make(manager, 2)).then(fail)),
  );
  await expectRowsAndEvents([1]);
});

it('repeated followTransactions() calls share one TypeORM subscriber, which stays until every call is undone', async () => {
  const { transaction } = source.manager;
  const undos = range(3000).map(() => followTransactions(bus, source));
  expect(source.subscribers).toHaveLength(1);
  expect(source.manager.transaction).toBe(transaction);

  for (const each of [...undos, ...undos]) each();
  await rejection(source.transaction((manager) => make(manager, 1).then(fail)));
  expect(heard).toEqual([]);

  undo();
  expect(source.subscribers).toEqual([]);
});

it.each([
  ['an object', () => ({ tenant: 'acme' }), (store, manager) => (store.manager = manager)],
  ['a Map', () => new Map([['tenant', 'acme']]), (store, manager) => store.set('manager', manager)],
])(
  "hides the EntityManager of a committed transaction from listeners when the app's AsyncLocalStorage store is %s",
  async (_, create, keep) => {
    const context = new AsyncLocalStorage<any>();
    const stores = [];
    bus.on('made', () => stores.push(context.getStore()));
    for (const id of [1, 2]) {
      await context.run(create(), () =>
        source.transaction((manager) => {
          keep(context.getStore(), manager);
          return make(manager, id);
        }),
      );
    }
    context.disable();
    expect(stores).toEqual([create(), create()]);
  },
);

it('undoing followTransactions() restores the data source once the open transaction has ended', async () => {
  await rejection(
    source.transaction(async (manager) => {
      undo();
      await manager.transaction((inner) => make(inner, 1));
      fail();
    }),
  );
  await rejection(source.transaction((manager) => make(manager, 2).then(fail)));
  expect(heard).toEqual([2]);
  expect(source.subscribers).toEqual([]);
  expect(Object.hasOwn(source.manager, 'transaction')).toBe(false);
});

it("warns about an event emitted after a rollback only if the emit comes from the transaction's callback", async () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  const go = deferred();
  const straggle = () => go.promise.then(() => bus.emit('straggler'));
  await rejection(source.transaction(() => Promise.all([straggle(), turn().then(fail)])));
  bus.emit('failed');
  go.resolve();
  await turn();
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/^"straggler".*withoutTransaction/)]]);
  warn.mockRestore();
});

it('does not keep a growing chain of finished transactions in the async context when each transaction schedules the next', async () => {
  const { scopes } = bus[Symbol.for('nestjs-typed-events.control')].transactions;
  const depthOf = (scope) => (scope ? 1 + depthOf(scope.outer) : 0);
  const poll = async (left) => {
    const [done, next] = [deferred(), []];
    await source.transaction(
      async () =>
        void next.push(done.promise.then(() => (left ? poll(left - 1) : depthOf(scopes.current)))),
    );
    done.resolve();
    return next[0];
  };
  expect(await poll(20)).toBe(1);
});

it('followTransactions() names the invalid argument in its error', () => {
  expect(() => followTransactions(source, bus)).toThrow('needs a real bus first');
  expect(() => followTransactions(bus, source.manager)).toThrow('needs a DataSource');
  expect(() => followTransactions(bus, source, { manger: 1 } as any)).toThrow('no option "manger"');
});

it('does not delay events from unrelated code during the first transaction of a process', async () => {
  const { output } = await runScript(new URL('fixtures/first-transaction.js', import.meta.url))
    .exited;
  expect(output).toBe('unrelated\n');
});
