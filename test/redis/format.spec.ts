import { readFileSync } from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { z } from 'zod';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';
import { travellingPayload } from '../support/travelling.js';

// Written by the first release of format 1. It must never be regenerated.
const fixture = JSON.parse(
  readFileSync(new URL('fixtures/format-1.json', import.meta.url), 'utf8'),
);
const fieldsOf = ({ args, ...rest }) =>
  [...Object.entries(rest).flat(), 'args', Buffer.from(args, 'base64')] as any[];

describeWithRedis('the stored format', () => {
  const redis = useRedis();

  it('reads format 1: an event, its consumer group and a dead letter', async () => {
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

  it('writes format 1', async () => {
    const { bus } = await redis.bus();
    await bus.publish('order.paid', { id: 7 }, 'second');
    await bus.publish('a', 1n, 2);
    const [[, json], [, binary]] = await redis.client.xrangeBuffer(fixture.keys.events, '-', '+');
    expect(json.map(String)).toEqual(Object.entries(fixture.jsonEvent).flat());
    expect(deserialize(binary[5]).join()).toBe('1,2');
  });

  it('gives back any value as it was sent, in whichever form it is stored', async () => {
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
    'reports and sets aside what it cannot use, once, and goes on (group %p)',
    async (group) => {
      const instances = [
        await redis.bus({}, { schemas: { n: z.number() } }),
        await redis.bus({}, { schemas: { n: z.number() } }),
      ];
      const listener = jest.fn();
      for (const { bus } of instances) await (bus.on('n', listener, { group }), bus.ready());
      const entries = [
        ['v', '1', 'name', 'n'],
        ['v', '1', 'name', 'n', 'args', 'garbage'],
        ['v', '2', 'name', 'n', 'args', serialize([1])],
        ['v', '1', 'name', 'n', 'args', serialize(['one'])],
        ['junk', 'only'],
      ];
      for (const fields of entries) await redis.client.xadd(STREAM, '*', ...fields);
      await instances[0].bus.publish('n', 7);
      await redis.until(() => listener.mock.calls.length === (group ? 1 : 2));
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
      expect([new Set(reported).size, listener.mock.calls[0]]).toEqual([5, [7]]);
    },
  );
});
