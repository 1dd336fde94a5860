import { expect, it } from '@jest/globals';
import { runScript } from '../support/child.js';
import { range } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

describeWithPostgres('a process on PostgreSQL', () => {
  const postgres = usePostgres();
  const start = (scenario, argument) =>
    runScript(new URL('fixtures/postgres-worker.js', import.meta.url), [
      scenario,
      postgres.url,
      argument,
    ]);

  it.each(['keyed', 'unkeyed'])(
    'dead-letters a poison message that kills the process, and no innocent event (%s group)',
    async (kind) => {
      await (await postgres.member('job', () => {})).bus.close();
      const { bus, transport } = await postgres.bus({ consume: false });
      const innocents = range(10).map((n) => `innocent ${n}`);
      const payloads = [...innocents.slice(0, 5), 'poison', 'behind', ...innocents.slice(5)];
      await Promise.all(payloads.map((payload) => bus.publish('job', payload)));

      // Restart the process after each death, as a supervisor does.
      let output = '';
      let deaths = 0;
      const drained = postgres.drained().then(() => 'drained');
      for (;;) {
        const child = start('poison', kind);
        const outcome = await Promise.race([drained, child.exited]);
        child.process.kill('SIGKILL');
        output += (await child.exited).output;
        if (outcome === 'drained') break;
        deaths++;
      }

      expect(await transport.deadLetters()).toMatchObject([{ payload: 'poison', group: 'g' }]);
      expect(new Set(output.trim().split('\n'))).toEqual(new Set([...innocents, 'behind']));
      expect(deaths).toBe(3);
    },
  );

  it.each(['a URL', "the app's pool"])(
    'exits by itself after close(), when connected through %s',
    async (connection) => {
      expect(await start('close', connection).exited).toEqual({
        code: 0,
        signal: null,
        output: 'closed\n',
      });
    },
  );

  it.each([
    ['a factory', 'failed on purpose'],
    ['onModuleInit', 'failed on purpose'],
    ['the schema check', '"migrate" is false'],
  ])('exits by itself after a Nest boot that fails in %s', async (place, reason) => {
    expect(await start('boot', place).exited).toEqual({
      code: 0,
      signal: null,
      output: expect.stringMatching(`^boot failed: .*${reason}`),
    });
  });
});
