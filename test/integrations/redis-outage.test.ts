import assert from 'node:assert/strict';
import { it } from 'node:test';
import { Redis } from 'ioredis';
import { TypedEventBus } from 'nestjs-typed-events';
import { redisStreams } from 'nestjs-typed-events/redis';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { DataSource } from 'typeorm';
import { range, startLedger } from './ledger.js';
import { startRedis } from './servers.js';

const { url, stored, cleanups } = await startLedger();
const redis = await startRedis();
const client = new Redis(redis.url);
const source = await new DataSource({ type: 'postgres', url, poolSize: 3 }).initialize();
const failures = [];
const bus = new TypedEventBus({
  transport: redisStreams({ connection: redis.url, timeout: 60_000 }),
  onError: (error) => failures.push(error),
});
await bus.ready();
followTransactions(bus, source);
cleanups.push(
  () => bus.close(),
  () => source.destroy(),
  () => client.quit(),
  redis.stop,
);

async function order(manager, id) {
  await manager.query('insert into orders values ($1)', [id]);
  await bus.publish('made', id);
  bus.emit('committed');
}

async function withRunner(id, afterCommit = () => undefined) {
  const runner = source.createQueryRunner();
  await runner.connect();
  await runner.startTransaction();
  await order(runner.manager, id);
  await runner.commitTransaction();
  await afterCommit();
  await runner.release();
}

const withCallback = (id) => source.transaction((manager) => order(manager, id));
const streamLength = () => client.xlen('events:default:events');

for (const [style, transact] of Object.entries({
  'a callback': withCallback,
  'a QueryRunner': withRunner,
})) {
  it(
    `${style} releases its database connection while Redis is frozen, and resolves once Redis has stored the published event`,
    { timeout: 20_000 },
    async (test) => {
      const before = await streamLength();
      let resolved = 0;
      test.after(() => redis.signal('SIGCONT'));
      redis.signal('SIGSTOP');
      const committed = bus.waitForMany('committed', 20);
      const requests = range(20).map((id) => transact(id).then(() => resolved++));
      await committed;
      await source.query('select 1');
      assert.deepEqual(await stored(), range(20));
      assert.equal(resolved, 0);

      redis.signal('SIGCONT');
      await Promise.all(requests);
      assert.equal(await streamLength(), before + 20);
      assert.deepEqual(failures, []);
    },
  );
}

it(
  'an inner transaction that publishes an event does not block the outer transaction while Redis is frozen',
  { timeout: 20_000 },
  async (test) => {
    test.after(() => redis.signal('SIGCONT'));
    redis.signal('SIGSTOP');
    await source.transaction(() => withCallback(1));
    await bus.transaction(() => bus.transaction(() => bus.publish('made'), { independent: true }));
    assert.deepEqual(await stored(), [1]);
    redis.signal('SIGCONT');
    await bus.idle();
  },
);

it('commitTransaction() resolves only after Redis has stored the published event, when Redis is healthy', async () => {
  const before = await streamLength();
  await withRunner(1, async () => assert.equal(await streamLength(), before + 1));
});
