import { expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { getEmitterToken, TypedEventsModule } from 'nestjs-typed-events';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { boot } from '../support/app.js';
import { firsts, publishAll } from '../support/buses.js';
import { deferred, range, throwing } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

/** Text that is special to PostgreSQL, to a driver, to JSON or to a regular expression. */
const TEXTS = [
  '\0',
  '\ud800',
  '\udc00',
  '\ufffd',
  '\\u0000',
  "'",
  '"',
  '$1',
  '$$',
  '?',
  '\\',
  '%',
  '_',
  '\n',
  '[a-z]+',
  '(a|b',
  '^a{2}$',
  'a',
  '😀',
];

describeWithPostgres('special characters on PostgreSQL', () => {
  const postgres = usePostgres();
  const text = TEXTS.join(' ');
  const id = text.replace(/\p{Surrogate}/gu, '');
  const details = { id, headers: { [text]: text } };
  const event = { ...details, name: text, payload: { [text]: text } };

  it.each([
    ['publishWith()', (publish) => publish({})],
    ['publishWith({ delay })', (publish) => publish({ delay: 1 })],
    [
      'publishWith({ transaction })',
      (publish) => postgres.transaction((transaction) => publish({ transaction })),
    ],
  ])('%s delivers the name, id, headers and payload unchanged', async (_label, send) => {
    const listener = jest.fn();
    const { bus } = await postgres.member(text, listener, {}, { group: text, envelope: true });
    const trigger = () =>
      send((options) => bus.publishWith({ ...details, ...options }, text, event.payload));
    expect(await bus.waitFor(text, { envelope: true, trigger })).toMatchObject(event);
    await postgres.drained();
    expect(firsts(listener)).toMatchObject([event]);
  });

  it("keeps the group, handler and error in dead letters, and finds the group in the operator's methods", async () => {
    const group = text;
    const listener = Object.defineProperty(throwing(new Error(text)), 'name', { value: text });
    const { bus, transport } = await postgres.member(text, listener, { maxAttempts: 2 }, { group });
    await bus.publishWith(details, text, event.payload);
    await postgres.drained();
    await bus.close();
    expect(await transport.deadLetters({ group })).toMatchObject([
      {
        eventId: id,
        name: text,
        payload: event.payload,
        group,
        handler: text,
        attempts: 2,
        error: `Error: ${text}`,
      },
    ]);
    expect(await transport.redrive({ group })).toBe(1);
    expect((await transport.status()).groups).toMatchObject([
      { group, selectors: [text], behind: 1 },
    ]);
    expect(await transport.retire({ group, selector: text })).toBe(1);
  });

  it('tells all keys apart, including a key that is too long for an index', async () => {
    const keys = [
      ...TEXTS,
      '',
      range(2000)
        .map((n) => (n * 2654435761).toString(36))
        .join(''),
    ];
    const gate = deferred();
    const listener = jest.fn(() => gate.promise);
    const { bus } = await postgres.member(
      'n',
      listener,
      { concurrency: 100 },
      { key: (key) => key },
    );
    await publishAll(bus, 'n', [...keys, ...keys]);
    await postgres.until(() => listener.mock.calls.length >= keys.length);
    expect(firsts(listener)).toEqual(keys);
    gate.resolve();
    await postgres.drained();
    expect(listener).toHaveBeenCalledTimes(2 * keys.length);
  });

  it('delivers events on a bus whose name has special characters', async () => {
    const transport = postgres.transport();
    const { app } = await boot({ imports: [TypedEventsModule.forRoot({ name: text, transport })] });
    const bus = app.get(getEmitterToken(text));
    bus.on('n', () => {}, { group: 'g' });
    expect(await bus.waitFor('n', { trigger: () => bus.publishWith({ delay: 1 }, 'n', 1) })).toBe(
      1,
    );
    expect((await transport.status({ bus: text })).groups).toMatchObject([{ group: 'g' }]);
    await app.close();
  });

  it.each([`It's "A.b" \\ $1 ? %I %\n😀`, '$$ $function$ $procedure$ $migration$', 'é'.repeat(31)])(
    'creates and uses the schema %j',
    async (schema) => {
      const listener = jest.fn();
      const { bus } = await postgres.member('n', listener, { schema });
      await bus.publish('n', 1);
      await postgres.transaction((transaction) => bus.publishWith({ transaction }, 'n', 2));
      await postgres.until(() => listener.mock.calls.length === 2);
      expect(
        await postgres.query('select from pg_namespace where nspname = $1', [schema]),
      ).toHaveLength(1);
    },
  );

  it('selects the same events for a group in SQL as the bus selects in memory', async () => {
    const { bus } = await postgres.bus();
    const segment = fc.constantFrom(...TEXTS, '', 'a*', '*');
    // Each selector is derived from a name, so that many selectors match and many nearly match.
    const wildcard = fc.constantFrom(undefined, undefined, '*', '**');
    const pairs = fc.array(fc.tuple(segment, wildcard), { minLength: 1, maxLength: 3 });
    const samples = fc.sample(pairs, { seed: 32, numRuns: 300 });
    const names = samples
      .map((sample) => sample.map(([literal]) => literal).join('.'))
      .filter(Boolean);
    const selectors = samples
      .slice(0, 60)
      .map((sample) => sample.map(([literal, pattern]) => pattern ?? literal).join('.'))
      .filter(Boolean);
    const local = new TypedEventBus();
    const expected = selectors.map(() => 0);
    selectors.forEach((selector, group) => {
      bus.on(selector, () => {}, { group: String(group) });
      local.on(selector, () => expected[group]++);
    });
    await bus.ready();
    // With no consumer, the backlogs show what SQL selected, before any check by a bus.
    await bus.close();
    const { bus: sender, transport } = await postgres.bus();
    for (const name of names) local.emit(name);
    await Promise.all(names.map((name) => sender.publish(name)));
    const { groups } = await transport.status();
    expect(Object.fromEntries(groups.map(({ group, behind }) => [group, behind]))).toEqual({
      ...expected,
    });
  });
});
