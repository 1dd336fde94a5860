// postgresOutbox() on a real PostgreSQL, and the tests that every way to share a transaction must pass.
import assert from 'node:assert/strict';
import { afterEach, beforeEach, it, mock } from 'node:test';
import { inspect } from 'node:util';
import { TransportError, TypedEventBus } from 'nestjs-typed-events';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import pg from 'pg';
import { boom, fail, range, startLedger } from './ledger.js';

/** An app that uses one database library. `handle` is that library's object for a transaction. */
export interface App {
  bus: TypedEventBus;
  transaction(work: (handle) => Promise<unknown>): Promise<unknown>;
  savepoint(handle, work: (handle) => Promise<unknown>): Promise<unknown>;
  insert(handle, row: { id: number; code: number | null }): PromiseLike<unknown>;
  publish(handle, name: string, payload: unknown): Promise<void>;
}

/** `transport` takes the library's own `pg` pool, if the library has such a pool. */
export type StartApp<Started = App> = (options: {
  poolSize: number;
  transport(pool?);
}) => Promise<Started>;

/** Has the quotes and placeholders of SQL and of every library under test. */
const ODD_SCHEMA = `Ev"é'n ? $1 :a \\ - 🙂`;

const ledger = await startLedger();
export const { url, outsider } = ledger;

const cleanups: (() => unknown)[] = [];
/** Runs `cleanup` after the current test, in reverse order of registration. */
export const onCleanup = (cleanup: () => unknown) => void cleanups.push(cleanup);
afterEach(async () => {
  while (cleanups.length > 0) await cleanups.pop()();
});

/** The lines that any bus has logged during the current test. */
export const warnings: string[] = [];
const record = (line) => void warnings.push(String(line));
export const nestLogger = { log() {}, warn: record, error: record };
mock.method(console, 'warn', record);

// Unlike xmin, this column has the id of the top-level transaction also for a row of a savepoint.
const ADD_TRANSACTION_ID = 'add column transaction_id xid8 default pg_current_xact_id()';
const outboxOf = (schema) => `"${schema.replaceAll('"', '""')}".outbox`;

await outsider.query(`alter table orders ${ADD_TRANSACTION_ID}`);
for (const schema of ['events', ODD_SCHEMA]) {
  // Leave a group without a running member, so that its events stay in the table.
  const bus = new TypedEventBus({ transport: postgresOutbox({ connection: url, schema }) });
  for (const name of ['made', 'refused']) bus.on(name, () => {}, { group: 'absent' });
  await bus.ready();
  await bus.close();
  // The detail of this constraint's error quotes the whole row, and so the payload.
  await outsider.query(`alter table ${outboxOf(schema)} ${ADD_TRANSACTION_ID},
    add constraint no_refused_event check (name <> 'refused')`);
}

beforeEach(async () => {
  warnings.length = 0;
  await outsider.query(`delete from events.outbox; delete from ${outboxOf(ODD_SCHEMA)}`);
});

/** Returns the stored events, and for each event whether its order committed in the same transaction. */
export async function storedEvents(schema = 'events') {
  const { rows } = await outsider.query(`
    select e.id, coalesce(e.transaction_id = o.transaction_id, false) as "isAtomic"
    from (select (event->'args'->>0)::int as id, transaction_id from ${outboxOf(schema)}) e
    left join orders o using (id) order by id`);
  return rows;
}

/** Asserts that exactly these orders are stored, each with one event from the same transaction. */
export async function assertCommittedTogether(ids: number[], schema?: string) {
  assert.deepEqual(await ledger.stored(), ids);
  assert.deepEqual(
    await storedEvents(schema),
    ids.map((id) => ({ id, isAtomic: true })),
  );
  assert.deepEqual(warnings, []);
}

export function createPool(max: number) {
  const pool = new pg.Pool({ connectionString: url, max });
  onCleanup(() => pool.end());
  return pool;
}

export async function startBus(transport = postgresOutbox({ connection: url })) {
  const bus = new TypedEventBus({ transport });
  onCleanup(() => bus.close());
  await bus.ready();
  return bus;
}

/** Starts an app. Its `order()` inserts a row and publishes "made" in the given transaction. */
export async function open<Started extends App>(
  start: StartApp<Started>,
  { poolSize = 5, schema = 'events' } = {},
) {
  const transport = (pool) => postgresOutbox({ connection: pool ?? url, schema });
  const app = await start({ poolSize, transport });
  async function order(handle, id: number, code = null) {
    await app.insert(handle, { id, code });
    await app.publish(handle, 'made', id);
  }
  return { ...app, order };
}

/** Resolves with the payloads of the next `count` events "made", in ascending order. */
async function nextMade(bus: TypedEventBus, count: number) {
  const ids = [];
  await bus.waitFor('made', { filter: (id) => ids.push(id) === count, timeout: 30_000 });
  return ids.sort((a, b) => a - b);
}

/** Declares the shared tests. Each test starts an app of its own. */
export function testAtomicPublish(start: StartApp) {
  it('stores the event in the same transaction as the row, and delivers the event', async () => {
    const { bus, transaction, order } = await open(start);
    const delivered = nextMade(bus, 1);
    await transaction((handle) => order(handle, 1));
    await assertCommittedTogether([1]);
    assert.deepEqual(await delivered, [1]);
  });

  it('stores no event if the transaction rolls back', async () => {
    const { bus, transaction, order } = await open(start);
    await assert.rejects(
      transaction((handle) => order(handle, 1).then(fail)),
      boom,
    );
    await bus.idle();
    await assertCommittedTogether([]);
  });

  it('stores the event of a released savepoint, but not of a savepoint that rolls back', async () => {
    const { transaction, savepoint, order } = await open(start);
    await transaction(async (handle) => {
      await order(handle, 1);
      await savepoint(handle, (inner) => order(inner, 2));
      await assert.rejects(
        savepoint(handle, (inner) => order(inner, 3).then(fail)),
        boom,
      );
      await order(handle, 4);
    });
    await assertCommittedTogether([1, 2, 4]);
  });

  it('stores no event of a released savepoint if the transaction rolls back', async () => {
    const { bus, transaction, savepoint, order } = await open(start);
    await assert.rejects(
      transaction((handle) => savepoint(handle, (inner) => order(inner, 1)).then(fail)),
      boom,
    );
    await bus.idle();
    await assertCommittedTogether([]);
  });

  it('stores no event if a deferred constraint fails the COMMIT', async () => {
    const { bus, transaction, order } = await open(start);
    let hasReachedCommit = false;
    const committed = transaction(async (handle) => {
      await order(handle, 1, 7);
      await order(handle, 2, 7);
      hasReachedCommit = true;
    });
    await assert.rejects(committed, /unique/i);
    assert.equal(hasReachedCommit, true);
    await bus.idle();
    await assertCommittedTogether([]);
  });

  it('fails the transaction with the SQLSTATE and without the payload if the event cannot be written', async () => {
    const { bus, transaction, order, publish } = await open(start);
    const error = await transaction(async (handle) => {
      await order(handle, 1);
      await publish(handle, 'refused', 'a secret - and another secret');
    }).catch((thrown) => thrown);
    assert.ok(error instanceof TransportError, inspect(error));
    assert.match(error.message, /^Cannot publish .*violates check constraint "no_refused_event"/);
    assert.doesNotMatch(inspect(error, { depth: null, showHidden: true }), /secret/);
    assert.equal(Reflect.get(error, 'code'), '23514');
    await bus.idle();
    await assertCommittedTogether([]);
  });

  it('stores and delivers every event of 50 concurrent transactions', async () => {
    const { bus, transaction, order } = await open(start);
    const delivered = nextMade(bus, 50);
    await Promise.all(range(50).map((id) => transaction((handle) => order(handle, id))));
    await assertCommittedTogether(range(50));
    assert.deepEqual(await delivered, range(50));
  });

  it('writes to a schema whose name has quotes and placeholders', async () => {
    const odd = await open(start, { schema: ODD_SCHEMA });
    await odd.transaction((handle) => odd.order(handle, 1));
    await assertCommittedTogether([1], ODD_SCHEMA);
  });

  it('does not deadlock on a pool of one connection', { timeout: 30_000 }, async () => {
    const small = await open(start, { poolSize: 1 });
    const delivered = nextMade(small.bus, 3);
    await Promise.all(range(3).map((id) => small.transaction((handle) => small.order(handle, id))));
    await assertCommittedTogether(range(3));
    assert.deepEqual(await delivered, range(3));
  });
}
