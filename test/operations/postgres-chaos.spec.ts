import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { afterAll, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { runScript } from '../support/child.js';
import { range } from '../support/helpers.js';
import { hasPgBouncer, startPgBouncer } from '../support/pgbouncer.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';
import { poll } from '../support/waiting.js';

const KEYS = 12;
const REPLICAS = ['first', 'second', 'pooled'];
/** The seed fixes the order of the faults and their victims. Timing still varies between runs. */
const seed = Number(process.env.CHAOS_SEED ?? 32);
const itWithPgBouncer = hasPgBouncer || process.env.CI ? it : it.skip;

/** Returns the entries at which a version started before the previous version had been handled. */
function startedTooEarly(entries) {
  const handled = new Set(range(KEYS).map((key) => `${key}/0`));
  return entries.filter(({ step, key, version }) => {
    if (step === 'handled') handled.add(`${key}/${version}`);
    return step === 'started' && !handled.has(`${key}/${version - 1}`);
  });
}

describeWithPostgres('a keyed group on three replicas, one of them behind PgBouncer', () => {
  const postgres = usePostgres();
  let folder: string;
  let pgBouncer: Awaited<ReturnType<typeof startPgBouncer>>;

  afterAll(async () => {
    await pgBouncer?.stop();
    if (folder) rmSync(folder, { recursive: true });
  });

  const journalFile = () => join(folder, 'journal');
  function readJournal() {
    const completeLines = readFileSync(journalFile(), 'utf8').split('\n').slice(0, -1);
    return completeLines.map((line) => JSON.parse(line));
  }
  const entriesOf = (step) => readJournal().filter((entry) => entry.step === step);
  // `postgres.until` would fail on a connection that a crash has just ended.
  const until = (condition) => poll(condition, () => pause(25));

  const replicas: Record<string, ReturnType<typeof runScript>> = {};
  const command = (replica, line) => replicas[replica].process.stdin.write(`${line}\n`);
  let starts = 0;
  async function start(replica) {
    const isPooled = replica === 'pooled';
    const settings = {
      replica,
      connection: isPooled ? pgBouncer.url : postgres.url,
      listen: !isPooled,
      file: journalFile(),
      keys: KEYS,
      seed: 1 + Math.abs(seed) * 100 + starts++,
    };
    const script = new URL('fixtures/postgres-replica.js', import.meta.url);
    replicas[replica] = runScript(script, [JSON.stringify(settings)]);
    await replicas[replica].printed(/ready/);
  }

  /** Resolves when every replica has committed and handled further events. */
  function everyReplicaWorks() {
    const before = readJournal().length;
    return until(() => {
      const entries = readJournal().slice(before);
      const count = (replica, step) =>
        entries.filter((entry) => entry.replica === replica && entry.step === step).length;
      return REPLICAS.every((each) => count(each, 'committed') >= 5 && count(each, 'handled') >= 2);
    });
  }

  const faults = {
    async kill(victim) {
      replicas[victim].process.kill('SIGKILL');
      await start(victim);
    },
    async killAtCommit(victim) {
      command(victim, 'die at commit');
      await replicas[victim].exited;
      await start(victim);
    },
    async crashServer() {
      await postgres.server.crash();
      await postgres.server.restart();
    },
    killConnections: () =>
      postgres.query(`select pg_terminate_backend(pid) from pg_stat_activity
        where application_name in ('nestjs-typed-events', 'replica')`),
    /** Stops a replica inside a handler, until another replica has taken the event over. */
    async freeze(victim) {
      const before = entriesOf('frozen').length;
      command(victim, 'freeze');
      const { token } = await until(() => entriesOf('frozen')[before]);
      await until(() => entriesOf('handled').some((entry) => entry.token === token));
      replicas[victim].process.kill('SIGCONT');
    },
  };

  /** Every fault twice, in a random order, and each time with a random victim. */
  function planRounds() {
    const names = [...Object.keys(faults), ...Object.keys(faults)];
    const options = { seed, numRuns: names.length, unbiased: true };
    const [order] = fc.sample(fc.shuffledSubarray(names, { minLength: names.length }), options);
    const victims = fc.sample(fc.constantFrom(...REPLICAS), options);
    return order.map((fault, round) => ({ fault, victim: victims[round] }));
  }

  itWithPgBouncer(
    `handles exactly the committed events, in each key's order, through kills, crashes and freezes (seed ${seed})`,
    async () => {
      folder = mkdtempSync(join(tmpdir(), 'typed-events-chaos-'));
      writeFileSync(journalFile(), '');
      pgBouncer = await startPgBouncer(postgres.url);
      await postgres.query(`
        create table accounts (key int primary key, version int not null default 0);
        create table changes (key int, version int, token uuid, primary key (key, version));
        insert into accounts select generate_series(0, ${KEYS - 1})`);
      const broadcast = [];
      const observer = await postgres.bus({ pollInterval: 100 });
      observer.bus.on('account.changed', ({ token }) => broadcast.push(token));

      await Promise.all(REPLICAS.map(start));
      await everyReplicaWorks();
      for (const { fault, victim } of planRounds()) {
        await faults[fault](victim);
        await everyReplicaWorks();
      }
      for (const replica of REPLICAS) command(replica, 'stop publishing');
      await Promise.all(REPLICAS.map((each) => replicas[each].printed(/stopped publishing/)));
      await postgres.drained();
      await observer.bus.waitFor('end', { trigger: () => observer.bus.publish('end') });

      const committed = (await postgres.query('select token from changes')).map((row) => row.token);
      const tokensOf = (step) => [...new Set(entriesOf(step).map(({ token }) => token))];
      const without = (tokens, others) => tokens.filter((token) => !others.includes(token));
      expect({
        lost: without(committed, tokensOf('handled')),
        neverCommitted: without(tokensOf('started'), committed),
        outOfOrder: startedTooEarly(readJournal()),
        deadLetters: await observer.transport.deadLetters(),
      }).toEqual({ lost: [], neverCommitted: [], outOfOrder: [], deadLetters: [] });
      // A listener outside the group gets each event exactly once.
      expect(broadcast.sort()).toEqual(committed.sort());
      // The run proves nothing about rollbacks or retries unless it had some.
      expect(entriesOf('rolled back').length).toBeGreaterThan(0);
      expect(entriesOf('failed').length).toBeGreaterThan(0);
    },
    120_000,
  );
});
