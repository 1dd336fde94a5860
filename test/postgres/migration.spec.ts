import { expect, it } from '@jest/globals';
import { TransportError } from 'nestjs-typed-events/core';
import { range, rejection } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

/** All that an app's role needs once an owner has run `migrationSql()`. */
const grantsFor = (role) => [
  `grant usage on schema events to ${role}`,
  `grant select, insert, update, delete on all tables in schema events to ${role}`,
  `grant usage on sequence events.event_seq to ${role}`,
];

describeWithPostgres('the migration of the PostgreSQL schema', () => {
  const postgres = usePostgres();
  const migrate = () => postgres.query(postgres.transport().migrationSql());
  const hasSchema = async () =>
    (await postgres.query(`select from pg_namespace where nspname = 'events'`)).length > 0;

  let roles = 0;
  /** Creates a role that may only connect. */
  async function createRole() {
    const role = `app_${++roles}`;
    await postgres.query(`create role ${role} login`);
    return { role, connection: postgres.url.replace('test@', `${role}@`) };
  }

  /** Boots an app, publishes "hello" to a group, and resolves with what the group has handled. */
  async function roundTrip(options = {}) {
    const handled = [];
    const { bus } = await postgres.member('a', (text) => handled.push(text), options);
    await bus.publish('a', 'hello');
    await postgres.drained();
    return handled;
  }

  it.each(['read committed', 'repeatable read', 'serializable'])(
    'ready() creates one schema for six replicas that start at once, under %s',
    async (level) => {
      const database = new URL(postgres.url).pathname.slice(1);
      await postgres.query(
        `alter database ${database} set default_transaction_isolation = '${level}'`,
      );
      let replicas;
      // An uncommitted migration holds every replica back until all six have found no schema.
      const blocker = await postgres.pool.connect();
      try {
        await blocker.query(`begin; ${postgres.transport().migrationSql()}`);
        replicas = Promise.all(range(6).map(() => postgres.bus({ timeout: 20_000 })));
        await postgres.until(
          async () => (await postgres.query('select from pg_locks where not granted')).length === 6,
        );
      } finally {
        await blocker.query('rollback');
        blocker.release();
      }
      const buses = (await replicas).map(({ bus }) => bus);

      const received = Promise.all(buses.map((bus) => bus.waitFor('a')));
      await buses[0].publish('a', 'hello');
      expect(await received).toEqual(range(6).map(() => 'hello'));
      expect(await postgres.count('typed_events_format')).toBe(1);
    },
  );

  it('ready() rejects, and names migrationSql(), if the role may not create tables', async () => {
    const { connection } = await createRole();
    const error = await rejection(postgres.bus({ connection }));
    expect(error).toBeInstanceOf(TransportError);
    expect(error.message).toMatch(/"events".*permission denied.*transport\.migrationSql\(\)/);
  });

  it('ready() creates the tables in a schema that the role owns, without the right to create schemas', async () => {
    const { role, connection } = await createRole();
    await postgres.query(`create schema events authorization ${role}`);
    expect(await roundTrip({ connection })).toEqual(['hello']);
  });

  it.each([true, false])(
    'migrationSql() and three grants let a role use the whole transport (migrate: %p)',
    async (migrateOption) => {
      const { role, connection } = await createRole();
      await migrate();
      await postgres.query(grantsFor(role).join(';'));
      const attempts = [];
      const fail = ({ attempt }) => {
        attempts.push(attempt);
        throw new Error('failed on purpose');
      };
      const { bus, transport, leave } = await postgres.member(
        'a',
        fail,
        { connection, migrate: migrateOption, maxAttempts: 2 },
        { envelope: true, key: () => 'k' },
      );

      await bus.waitFor('a', { trigger: () => bus.publishWith({ delay: 1 }, 'a') });
      await postgres.drained();
      expect(await transport.redrive()).toBe(1);
      await postgres.drained();
      expect(attempts).toEqual([1, 2, 1, 2]);
      expect((await transport.status()).deadLetters).toBe(1);
      expect(await transport.discard({ group: 'g' })).toBe(1);
      leave();
      await bus.close();
      expect(await postgres.count('instances')).toBe(0);
      expect(await transport.retire({ group: 'g' })).toBe(1);
    },
  );

  it.each(grantsFor('the role').map((grant, index) => [grant, index] as const))(
    'ready() or publish() rejects with "permission denied" without: %s',
    async (_grant, omitted) => {
      const { role, connection } = await createRole();
      await migrate();
      const grants = grantsFor(role).filter((_, index) => index !== omitted);
      await postgres.query(grants.join(';'));
      await expect(roundTrip({ connection })).rejects.toThrow('permission denied');
    },
  );

  it('ready() rejects, and creates nothing, if the schema is missing and "migrate" is false', async () => {
    await expect(postgres.bus({ migrate: false })).rejects.toThrow(
      /"events".*"migrate" is false.*transport\.migrationSql\(\)/,
    );
    expect(await hasSchema()).toBe(false);
  });

  it("ready() rejects, and leaves no table behind, if the app has a table with one of the transport's names", async () => {
    await postgres.query('create schema events; create table events.jobs (title text)');
    await expect(postgres.bus()).rejects.toThrow(/"jobs" already exists.*another "schema"/);
    expect(
      await postgres.query(`select tablename from pg_tables where schemaname = 'events'`),
    ).toEqual([{ tablename: 'jobs' }]);
  });

  const NEWER = /format version 2.*reads version 1.*Upgrade nestjs-typed-events/;
  async function createNewerSchema() {
    await migrate();
    await postgres.query('update events.typed_events_format set version = 2');
  }

  it.each([true, false])(
    'ready() rejects a schema that is newer than the code (migrate: %p)',
    async (migrateOption) => {
      await createNewerSchema();
      await expect(postgres.bus({ migrate: migrateOption })).rejects.toThrow(NEWER);
    },
  );

  it('status() rejects a schema that is newer than the code', async () => {
    await createNewerSchema();
    await expect(postgres.transport().status()).rejects.toThrow(NEWER);
  });

  it('migrationSql() does not downgrade a schema that is newer than the code', async () => {
    await createNewerSchema();
    await migrate();
    expect(await postgres.query('select version from events.typed_events_format')).toEqual([
      { version: 2 },
    ]);
  });

  it('migrationSql() keeps the stored events and the running apps when it runs twice', async () => {
    await migrate();
    await (await postgres.member('a', () => {})).bus.close();
    const { bus } = await postgres.bus();
    await bus.publish('a', 'before');
    await migrate();
    await bus.publish('a', 'after');
    expect(await roundTrip()).toEqual(['before', 'after', 'hello']);
  });

  it('migrationSql() creates the schema inside a transaction that commits', async () => {
    await postgres.transaction((client) => client.query(postgres.transport().migrationSql()));
    expect(await roundTrip({ migrate: false })).toEqual(['hello']);
  });

  it('migrationSql() leaves nothing behind inside a transaction that rolls back', async () => {
    await postgres.query(`begin; ${postgres.transport().migrationSql()} rollback`);
    expect(await hasSchema()).toBe(false);
  });

  it('migrationSql() is one statement, so a driver can prepare it', async () => {
    await postgres.query({ name: 'migration', text: postgres.transport().migrationSql() });
    expect(await hasSchema()).toBe(true);
  });
});
