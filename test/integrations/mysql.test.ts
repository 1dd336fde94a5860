import assert from 'node:assert/strict';
import { after, describe, it } from 'node:test';
import { TypedEventBus } from 'nestjs-typed-events';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import * as latest from 'typeorm';
import * as old from 'typeorm-old';
import { startMariaDb } from './servers.js';

const { url, stop } = await startMariaDb();
after(stop);

for (const [version, { DataSource }] of Object.entries<any>({ '1': latest, '0.3': old })) {
  /** Runs two transactions that deadlock. Each has inserted its order, and catches the error. */
  async function deadlock({ before, afterwards }) {
    const source = await new DataSource({ type: 'mariadb', url }).initialize();
    await source.query('drop table if exists orders, counters');
    await source.query('create table orders (id int primary key)');
    await source.query('create table counters (id int primary key, n int)');
    await source.query('insert into counters values (1, 0), (2, 0)');
    const reported = [];
    const bus = new TypedEventBus({
      onError: (error, { event }) => reported.push({ id: event.payload, error }),
    });
    followTransactions(bus, source);
    const heard = [];
    bus.on('made', (id) => heard.push(id));

    const caught = [];
    const locked = bus.waitForMany('locked', 2);
    const transact = (id) =>
      source.transaction(async (manager) => {
        const insert = (id) => manager.query('insert into orders values (?)', [id]);
        const count = (id) => manager.query('update counters set n = n + 1 where id = ?', [id]);
        const steps = { id, insert, emit: (id) => bus.emit('made', id) };
        await insert(id);
        before(steps);
        await count(id);
        bus.withoutTransaction(() => bus.emit('locked'));
        await locked;
        await count(3 - id).catch(({ code }) => caught.push(code));
        await afterwards(steps);
      });
    await Promise.all([transact(1), transact(2)]);
    // The pool's connections are used again, and must not be taken for rolled back.
    await source.transaction(async (manager) => {
      await manager.query('insert into orders values (99)');
      bus.emit('made', 99);
    });

    const stored = (await source.query('select id from orders order by id')).map(({ id }) => id);
    await Promise.all([bus.close(), source.destroy()]);
    assert.deepEqual(caught, ['ER_LOCK_DEADLOCK']);
    return { stored, reported, heard: heard.sort((a, b) => a - b) };
  }

  describe(`a caught deadlock on MariaDB, with TypeORM ${version}`, () => {
    const emitOrder = ({ emit, id }) => emit(id);

    it('drops an event that was emitted before the deadlock', async () => {
      const { stored, heard } = await deadlock({ before: emitOrder, afterwards() {} });
      assert.equal(stored.length, 2);
      assert.deepEqual(heard, stored);
    });

    it('drops an event that is emitted after the deadlock', async () => {
      const { stored, heard } = await deadlock({ before() {}, afterwards: emitOrder });
      assert.equal(stored.length, 2);
      assert.deepEqual(heard, stored);
    });

    it('reports the dropped event to onError if statements that ran after the deadlock were committed', async () => {
      const afterwards = ({ insert, emit, id }) => insert(10 + id).then(() => emit(id));
      const { stored, heard, reported } = await deadlock({ before() {}, afterwards });
      const [survivor] = stored;
      assert.deepEqual(stored, [survivor, 11, 12, 99]);
      assert.deepEqual(heard, [survivor, 99]);
      assert.deepEqual(
        reported.map(({ id }) => id),
        [3 - survivor],
      );
      assert.match(reported[0].error.message, /deadlock.*retry the whole transaction/);
    });
  });
}
