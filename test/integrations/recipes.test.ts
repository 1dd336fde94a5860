import assert from 'node:assert/strict';
import { beforeEach, describe, it, mock } from 'node:test';
import { EntitySchema, MikroORM } from '@mikro-orm/postgresql';
import { TypedEventBus } from 'nestjs-typed-events';
import { redisStreams } from 'nestjs-typed-events/redis';
import { fail, fails, startLedger } from './ledger.js';
import { transactional } from './recipes/mikro-orm.js';
import { relay } from './recipes/relay.js';
import { startRedis } from './servers.js';

const { url, outsider, audit, cleanups } = await startLedger();
const Order = new EntitySchema<any>({
  name: 'Order',
  tableName: 'orders',
  properties: { id: { type: 'integer', primary: true } },
});
const orm = await MikroORM.init({ clientUrl: url, entities: [Order] });
cleanups.push(() => orm.close());
await outsider.query(
  'create table outbox (id integer, name text, payload jsonb, failures integer default 0)',
);

describe('MikroORM', () => {
  const bus = new TypedEventBus();
  const agree = audit(bus);
  const make = async (em, id) => void (await em.insert(Order, { id }), bus.emit('made', id));

  it('delivers only committed events across savepoints, separate transactions and a failed flush', async () => {
    await transactional(bus, orm.em.fork(), async (em) => {
      await make(em, 1);
      await fails(transactional(bus, em, (inner) => make(inner, 2).then(fail)));
      await transactional(bus, em, (inner) => make(inner, 3));
    });
    await fails(
      transactional(bus, orm.em.fork(), async (em) => {
        await transactional(bus, em, (inner) => make(inner, 4));
        await transactional(bus, orm.em.fork(), (other) => make(other, 5));
        em.create(Order, { id: 1 });
      }),
    );
    await agree([1, 3, 5]);
  });
});

describe('the recipe that publishes outbox rows to Redis', () => {
  const left = async () =>
    (await outsider.query('select id from outbox order by id')).rows.map(({ id }) => id);
  beforeEach(() =>
    outsider.query(`truncate outbox; insert into outbox values (1, 'a', '1'), (2, 'a', '2')`),
  );

  it('deletes an outbox row only after the handlers of its event have run', async () => {
    const [bus, seen] = [new TypedEventBus(), []];
    bus.on('a', async (n) => {
      await outsider.query('select pg_sleep(0.05)');
      seen.push(await left());
      if (n === 1) void bus.close();
    });
    await assert.rejects(relay(outsider, bus, false), /closed/);
    assert.deepEqual(await left(), [2]);
    assert.deepEqual(seen, [[1, 2]]);
  });

  it('keeps an outbox row whose event Redis refuses, even when the rows are published inside a transaction', async () => {
    const redis = await startRedis();
    const bus = new TypedEventBus({
      transport: redisStreams({ connection: redis.url, timeout: 200 }),
      onError() {},
    });
    await bus.ready();
    await redis.stop();
    await assert.rejects(
      bus.transaction(() => relay(outsider, bus, true)),
      { name: 'TransportError' },
    );
    await bus.close();
    assert.deepEqual(await left(), [1, 2]);
  });

  it('skips an invalid row after five attempts without blocking later rows', async () => {
    const error = mock.method(console, 'error', () => {});
    const validate = (value) => (value === 1 ? { issues: [{ message: 'no' }] } : { value });
    const bus = new TypedEventBus({
      schemas: { a: { '~standard': { version: 1, vendor: 'test', validate } } },
    } as any);
    const heard = [];
    bus.on('a', (n) => heard.push(n));
    for (let round = 0; round < 7; round++) await relay(outsider, bus, false);
    assert.deepEqual(await left(), [1]);
    assert.deepEqual(heard, [2]);
    assert.deepEqual(error.mock.callCount(), 5);
  });
});
