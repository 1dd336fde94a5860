import { expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { deferred, rejection } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

describeWithPostgres("the app's own Pool on PostgreSQL", () => {
  const postgres = usePostgres();

  it('close() acknowledges and deregisters even if the app has ended the pool first', async () => {
    const connection = new pg.Pool({ connectionString: postgres.url });
    const gate = deferred();
    const listener = jest.fn(() => gate.promise);
    const { bus, failures } = await postgres.member('a', listener, { connection });
    await bus.publish('a');
    await postgres.until(() => listener.mock.calls.length > 0);
    await connection.end();
    gate.resolve();
    await bus.close();
    expect(failures).toEqual([]);
    expect(await postgres.count('jobs')).toBe(0);
    expect(await postgres.count('instances')).toBe(0);
  });

  it('status() names the full pool when the app holds every connection', async () => {
    const connection = new pg.Pool({ connectionString: postgres.url, max: 1 });
    const held = await connection.connect();
    const error = await rejection(postgres.transport({ connection, timeout: 50 }).status());
    held.release();
    await connection.end();
    expect(error.message).toMatch(/your Pool \(max: 1\) had no free connection within 50 ms/);
  });
});
