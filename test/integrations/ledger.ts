// A table of items on a real PostgreSQL, and the check that its rows and a bus's events agree.
import assert from 'node:assert/strict';
import { after, beforeEach } from 'node:test';
import { Pool } from 'pg';
import { startPostgres } from './servers.js';

export const boom = new Error('boom');
export const fail = () => Promise.reject(boom);
export const fails = (work) => assert.rejects(work);
export const range = (length) => Array.from({ length }, (_, n) => n);

/** @param cleanups Run after the file's tests, before the server stops. */
export async function startLedger(cleanups: (() => unknown)[] = []) {
  const { url, stop } = await startPostgres();
  const outsider = new Pool({ connectionString: url });
  await outsider.query(
    'create table orders (id integer primary key, code integer unique deferrable initially deferred)',
  );
  const stored = async () =>
    (await outsider.query('select id from orders order by id')).rows.map(({ id }) => id);
  beforeEach(() => outsider.query('truncate orders'));
  after(async () => {
    for (const cleanup of cleanups) await cleanup();
    await outsider.end();
    await stop();
  });

  /** Returns the check that exactly these ids were stored, and each heard once, after its row was visible. */
  function audit(bus) {
    let heard = [];
    const listener = async (id) =>
      heard.push((await stored()).includes(id) ? id : `${id} without its row`);
    beforeEach(() => {
      heard = [];
      bus.removeAllListeners().on('made', listener);
    });
    return async (ids) => {
      await bus.idle();
      assert.deepEqual(await stored(), ids);
      assert.deepEqual(
        heard.sort((a, b) => a - b),
        ids,
      );
    };
  }
  return { url, outsider, stored, audit, cleanups };
}

export const ORDERS = {
  name: 'orders',
  columns: { id: { type: 'int', primary: true }, code: { type: 'int', nullable: true } },
} as const;
