import { readFileSync } from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { z } from 'zod';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';
import { travellingPayload } from '../support/travelling.js';

// Written by the first release of format 1. Never regenerate the fixture.
const fixture = JSON.parse(
  readFileSync(new URL('fixtures/format-1.json', import.meta.url), 'utf8'),
);
const fieldsOf = ({ args, ...rest }) =>
  [...Object.entries(rest).flat(), 'args', Buffer.from(args, 'base64')] as any[];

describeWithRedis('the storage format in Redis', () => {
  const redis = useRedis();

  it('reads the events, consumer group and dead letter of a format 1 fixture', async () => {
    await redis.client.xgroup(
      'CREATE',
      fixture.keys.events,
      fixture.consumerGroup,
      '0',
      'MKSTREAM',
    );
    await redis.client.xadd(fixture.keys.events, '2-0', ...fieldsOf(fixture.event));
    await redis.client.xadd(
      fixture.keys.events,
      '2-1',
      ...Object.entries<string>(fixture.jsonEvent).flat(),
    );
    await redis.client.xadd(fixture.keys.dead, '3-0', ...fieldsOf(fixture.deadLetter));
    const { bus, transport } = await redis.bus();
    const args = [travellingPayload(), 'second'];
    expect(await transport.deadLetters()).toStrictEqual([
      {
        id: '3-0',
        eventId: '1-0',
        name: 'order.created',
        args,
        payload: args[0],
        group: 'mail',
        handler: 'Mail.send',
        attempts: 5,
        error: 'Error: boom',
      },
    ]);
    const seen = [];
    bus.on('order.*', ({ id, args }) => seen.push({ id, args }), { group: 'mail', envelope: true });
    await transport.redrive();
    await redis.drained();
    expect(seen).toStrictEqual([
      { id: '2-0', args },
      { id: '2-1', args: [{ id: 7 }, 'second'] },
      { id: '1-0', args },
    ]);
  });

  it('writes published events in format 1', async () => {
    const { bus } = await redis.bus();
    await bus.publish('order.paid', { id: 7 }, 'second');
    await bus.publish('a', 1n, 2);
    const [[, json], [, binary]] = await redis.client.xrangeBuffer(fixture.keys.events, '-', '+');
    expect(json.map(String)).toEqual(Object.entries(fixture.jsonEvent).flat());
    expect(deserialize(binary[5]).join()).toBe('1,2');
  });

  it('round-trips any payload, whether stored as JSON or in V8 serialization', async () => {
    const { bus } = await redis.bus();
    const kinds = {
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      withTypedArray: true,
      withSparseArray: true,
    };
    const values = [fc.jsonValue(), fc.anything(kinds)].flatMap((kind) =>
      fc.sample(kind, { seed: 7, numRuns: 300 }),
    );
    const cycle = { self: [] };
    cycle.self.push(cycle);
    values.push(-0, NaN, [undefined], { a: undefined }, Array(2), '\ud800', cycle);
    const received = bus.waitForMany('a', values.length);
    await Promise.all(values.map((value) => bus.publish('a', value)));
    expect(await received).toStrictEqual(values);
  });

  it.each([undefined, 'g'])(
    'dead-letters each invalid entry once and delivers the next valid event (group: %p)',
    async (group) => {
      const instances = [
        await redis.bus({}, { schemas: { n: z.number() } }),
        await redis.bus({}, { schemas: { n: z.number() } }),
      ];
      const listeners = instances.map(() => jest.fn());
      for (const [index, { bus }] of instances.entries()) {
        bus.on('n', listeners[index], { group });
        await bus.ready();
      }
      const entries = [
        ['v', '1', 'name', 'n'],
        ['v', '1', 'name', 'n', 'args', 'garbage'],
        ['v', '2', 'name', 'n', 'args', serialize([1])],
        ['v', '1', 'name', 'n', 'args', serialize(['one'])],
        ['junk', 'only'],
      ];
      for (const fields of entries) await redis.client.xadd(STREAM, '*', ...fields);
      await instances[0].bus.publish('n', 7);
      const calledListeners = () => listeners.filter(({ mock }) => mock.calls.length > 0);
      await redis.until(() => calledListeners().length === (group ? 1 : 2));
      await Promise.all(instances.map(({ bus }) => bus.close()));

      const letters = (await instances[0].transport.deadLetters()).filter(
        (letter) => letter.group === group,
      );
      const causes = [
        /lacks one of/,
        /unreadable/,
        /format version "2"/,
        /fails its schema/,
        /lacks one of/,
      ];
      expect(
        letters.sort((a, b) => a.eventId.localeCompare(b.eventId)).map(({ error }) => error),
      ).toEqual(causes.map((cause) => expect.stringMatching(cause)));
      const reported = instances.flatMap(({ failures }) => failures.map(({ event }) => event.id));
      expect(new Set(reported).size).toBe(5);
      expect(calledListeners().map(({ mock }) => mock.calls)).toEqual(
        group ? [[[7]]] : [[[7]], [[7]]],
      );
    },
  );
});
