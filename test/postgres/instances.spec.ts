import { inspect } from 'node:util';
import { describe, expect, it, jest } from '@jest/globals';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import { firsts, publishAll } from '../support/buses.js';
import { freePort } from '../support/free-port.js';
import { collect, deferred, range, rejection } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

it.each([
  ['missing options', undefined, /needs \{ connection \}/],
  ['a URL in place of the options', 'postgres://app:hunter2@localhost', /needs \{ connection \}/],
  ['an undefined connection', { connection: undefined }, /needs \{ connection \}/],
  ['the URL of another database', { connection: 'mysql://app:hunter2@localhost' }, /postgres:\/\//],
  ['an empty schema', { connection: {}, schema: '' }, /"schema"/],
  ['a reserved schema', { connection: {}, schema: 'pg_events' }, /"schema"/],
  ['a schema of 64 bytes', { connection: {}, schema: 'é'.repeat(32) }, /"schema"/],
  ['a schema with NUL', { connection: {}, schema: 'a\0' }, /"schema"/],
  ['a schema with a lone surrogate', { connection: {}, schema: '\ud800' }, /"schema"/],
  ['pollInterval: 0', { connection: {}, pollInterval: 0 }, /"pollInterval"/],
  ["listen: 'false'", { connection: {}, listen: 'false' }, /"listen"/],
  ['migrate: 0', { connection: {}, migrate: 0 }, /"migrate"/],
  ['maxAttempts: 0', { connection: {}, maxAttempts: 0 }, /"maxAttempts"/],
  [
    'an option of Redis',
    { connection: { password: 'hunter2' }, maxLength: 1 },
    /no option "maxLength"/,
  ],
])(
  'postgresOutbox() throws for %s, with no password in the message',
  (_label, options: any, message) => {
    expect(() => postgresOutbox(options)).toThrow(message);
    expect(() => postgresOutbox(options)).not.toThrow('hunter2');
  },
);

describeWithPostgres('an instance on PostgreSQL', () => {
  const postgres = usePostgres();
  const { member } = postgres;
  const connections = (where = 'true') =>
    postgres.query(`select pid from pg_stat_activity
      where datname = current_database() and application_name = 'nestjs-typed-events' and ${where}`);
  const listeningConnections = () => connections(`query like 'listen %'`);

  describe('connections', () => {
    it.each([
      [
        'the server is unreachable',
        async (): Promise<string> => `${await freePort()}/shop`,
        /ECONNREFUSED/,
      ],
      [
        'the database is missing',
        async () => `${postgres.server.port}/missing`,
        /"missing" does not exist/,
      ],
      ['the URL is malformed', async () => 'port/shop', /URL/],
    ])(
      'rejects ready() when %s, leaving the password out of the error',
      async (_label, rest, message) => {
        const connection = `postgres://test:hunter2@127.0.0.1:${await rest()}`;
        const error = await rejection(postgres.bus({ connection, timeout: 2000 }));
        expect(error.message).toMatch(message);
        expect(inspect(error, { depth: 9, showHidden: true })).not.toContain('hunter2');
      },
    );

    it('delivers every event when connections are killed while handlers run', async () => {
      const gate = deferred();
      const listener = jest.fn(() => gate.promise);
      const { bus } = await member('n', listener, { pollInterval: 20, concurrency: 2 });
      const { bus: sender } = await postgres.bus({ connection: postgres.pool });
      const broadcast = collect(bus.iterate('n', { limit: 20 }));
      await publishAll(sender, 'n', range(10));
      await postgres.until(() => listener.mock.calls.length === 2);
      await postgres.cut();
      gate.resolve();
      await publishAll(sender, 'n', range(20).slice(10));
      await postgres.drained();
      expect(firsts(listener).sort((a, b) => a - b)).toEqual(range(20));
      expect(await broadcast).toEqual(range(20));
    });

    it('reports a connection that is killed during a statement, and then recovers', async () => {
      const listener = jest.fn();
      const { bus, failure } = await member('n', listener, { pollInterval: 20 });
      await postgres.transaction(async (client) => {
        await client.query('lock table events.jobs');
        await postgres.until(async () => (await connections(`wait_event_type = 'Lock'`)).length);
        await postgres.cut();
        await failure(/Lost the connection to PostgreSQL/);
      });
      await bus.publish('n', 1);
      await postgres.drained();
      expect(firsts(listener)).toEqual([1]);
    });

    it('listens again after the listening connection is killed', async () => {
      await postgres.bus({ pollInterval: 20 });
      const [killed] = await listeningConnections();
      await postgres.cut();
      await postgres.until(async () =>
        (await listeningConnections()).some(({ pid }) => pid !== killed.pid),
      );
      await postgres.until(async () => (await connections(`pid = ${killed.pid}`)).length === 0);
      expect(await listeningConnections()).toHaveLength(1);
    });

    it('finds events by polling, with no listening connection, when listen is false', async () => {
      const options = { listen: false, pollInterval: 20 };
      const listener = jest.fn();
      const { bus } = await member('n', listener, options);
      const { bus: sender } = await postgres.bus(options);
      expect(await bus.waitFor('n', { trigger: () => sender.publish('n', 1) })).toBe(1);
      await postgres.drained();
      expect(firsts(listener)).toEqual([1]);
      expect(await listeningConnections()).toEqual([]);
    });

    it("closes the transport's own connections on close()", async () => {
      const { bus } = await member('n', () => {});
      expect(await connections()).not.toEqual([]);
      await bus.close();
      // An idle connection would close by itself after 10 s.
      await postgres.until(async () => (await connections()).length === 0, 7000);
    });

    it("leaves the app's own Pool open and unchanged after close() and status()", async () => {
      const { pool } = postgres;
      const errorListeners = pool.listenerCount('error');
      const { bus, transport } = await member('n', () => {}, { connection: pool });
      await bus.waitFor('n', { trigger: () => bus.publish('n') });
      await bus.close();
      await transport.status();
      expect(pool.idleCount).toBe(pool.totalCount);
      expect(pool.listenerCount('error')).toBe(errorListeners);
      expect(await postgres.query('select 1 as one')).toEqual([{ one: 1 }]);
    });

    it("keeps a key's order, with no failure, when the default isolation is serializable", async () => {
      const [{ name }] = await postgres.query('select current_database() as name');
      await postgres.query(
        `alter database ${name} set default_transaction_isolation = serializable`,
      );
      const handled = range(4).map(() => []);
      const start = () => member('n', (n) => handled[n % 4].push(n), {}, { key: (n) => n % 4 });
      const instances = await Promise.all([start(), start()]);
      for (const n of range(40)) await instances[n % 2].bus.publish('n', n);
      await postgres.drained();
      expect(handled).toEqual(range(4).map((key) => range(40).filter((n) => n % 4 === key)));
      expect(instances.flatMap(({ failures }) => failures)).toEqual([]);
    });
  });

  describe('leases and cleanup', () => {
    it.each([
      ['complete', {}, (gate) => gate.resolve()],
      ['retry', {}, (gate) => gate.reject(new Error('boom'))],
      ['dead-letter', { retry: () => false }, (gate) => gate.reject(new Error('boom'))],
    ])(
      'cannot %s an event after losing the lease to another instance',
      async (_label, options, finish) => {
        const gates = [deferred(), deferred()];
        const listener = jest.fn(({ attempt }) => gates[attempt - 1].promise);
        const stale = await member('n', listener, options, { envelope: true });
        await stale.bus.publish('n');
        await postgres.until(() => listener.mock.calls.length === 1);
        // Frees the job as an instance does that finds an expired lease.
        await postgres.query(
          'update events.jobs set owner = null, lease_until = null, run_at = now()',
        );
        await member('n', listener, { pollInterval: 20 }, { envelope: true });
        await postgres.until(() => listener.mock.calls.length === 2);
        const jobs = () => postgres.query('select owner, attempts, run_at from events.jobs');
        const takenOver = await jobs();
        finish(gates[0]);
        await stale.bus.close();
        expect(await jobs()).toEqual(takenOver);
        expect(await postgres.count('dead_letters')).toBe(0);
        gates[1].resolve();
        await postgres.drained();
        expect(listener).toHaveBeenCalledTimes(2);
      },
    );

    it('removes an expired instance and the events stored for that instance', async () => {
      const { bus } = await postgres.bus({ takeoverAfter: 200 });
      await postgres.query(
        `insert into events.instances values (gen_random_uuid(), 'default', false, 'infinity')`,
      );
      await bus.waitFor('n', { trigger: () => bus.publish('n') });
      await postgres.until(async () => (await postgres.count('broadcasts')) === 1);
      await postgres.query(
        `update events.instances set expires_at = now() where expires_at = 'infinity'`,
      );
      await postgres.until(async () => (await postgres.count('broadcasts')) === 0);
      expect(await postgres.count('instances')).toBe(1);
    });

    it('reports missed events after being removed as expired, and then receives events again', async () => {
      const { bus, failure } = await postgres.bus({ takeoverAfter: 100 });
      await postgres.query('delete from events.instances');
      await failure(/cut off from PostgreSQL.*missed events/);
      expect(await bus.waitFor('n', { trigger: () => bus.publish('n', 1) })).toBe(1);
    });

    it('leaves no rows behind once events are handled and the bus is closed', async () => {
      const listener = jest.fn(({ attempt }) => attempt === 1 && Promise.reject(new Error('boom')));
      const { bus } = await member(
        'n',
        listener,
        { pollInterval: 20 },
        { envelope: true, key: (n) => n % 3 },
      );
      await Promise.all(range(20).map((n) => bus.publishWith({ delay: n % 2 }, 'n', n)));
      await postgres.until(() => listener.mock.calls.length === 40);
      await postgres.until(async () => (await postgres.count('broadcasts')) === 0);
      await bus.close();
      const tables = [
        'outbox',
        'jobs',
        'broadcasts',
        'delayed_events',
        'dead_letters',
        'instances',
      ];
      for (const table of tables)
        expect({ table, rows: await postgres.count(table) }).toEqual({ table, rows: 0 });
    });
  });
});
