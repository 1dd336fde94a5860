import { expect, it, jest } from '@jest/globals';
import {
  BusClosedError,
  InvalidEventError,
  type Transport,
  TypedEventBus,
} from 'nestjs-typed-events/core';
import { rejection, throwing, watchedBus } from '../support/helpers.js';
import { travellingPayload } from '../support/travelling.js';

it('delivers a copy, later and in order, with an id and an attempt', async () => {
  const bus = new TypedEventBus();
  const seen = [];
  bus.on('a', (event) => seen.push(event), { envelope: true, group: 'g' });
  const payload = travellingPayload();
  bus.publish('a', payload, undefined);
  bus.publish('a', 2);
  payload.buffer.fill(1);
  payload.map.clear();
  expect(seen).toEqual([]);
  await bus.idle();
  expect(seen.map(({ args }) => args)).toStrictEqual([[travellingPayload(), undefined], [2]]);
  expect([seen[0].attempt, new Set(seen.map(({ id }) => id)).size]).toEqual([1, 2]);
});

it('keeps cycles and errors, flattens class instances, and takes __proto__ as a field', async () => {
  class Order {
    self = this;
    error = new TypeError('bad', { cause: 1 });
    parsed = JSON.parse('{"__proto__":{"admin":true}}');
  }
  const bus = new TypedEventBus();
  const copy = await bus.waitFor('a', { trigger: () => bus.publish('a', new Order()) });
  expect(copy.self).toBe(copy);
  expect([copy.constructor, copy.error.constructor, copy.error.cause]).toEqual([
    Object,
    TypeError,
    1,
  ]);
  expect([copy.parsed.admin, Object.keys(copy.parsed)]).toEqual([undefined, ['__proto__']]);
});

it.each([
  [['a', { items: [{ save() {} }] }], 'payload.items[0].save is a function'],
  [['a', 1, Symbol('s')], 'args[1] is a symbol'],
  [['a', { link: new URL('http://localhost') }], 'payload.link is a URL'],
  [['a', new Map([[1, Promise.resolve()]])], 'is a Promise'],
  [[Symbol('s')], 'Use a string name'],
])('refuses what could not travel (%#)', async (args, message) => {
  const error = await rejection((new TypedEventBus() as any).publish(...args));
  expect(error).toBeInstanceOf(InvalidEventError);
  expect(error.message).toContain(message);
});

it('sends failures of listeners, and its own if nobody awaits it, to onError', async () => {
  const { bus, failures } = watchedBus();
  bus.on('a', throwing('boom'));
  await bus.publish('a');
  await bus.publish('error', new Error('unheard'));
  bus.publish('a', () => {});
  await bus.close();
  expect(failures.map(({ error }) => error.name ?? error)).toEqual([
    'boom',
    'Error',
    'InvalidEventError',
  ]);
  await expect(bus.publish('a')).rejects.toBeInstanceOf(BusClosedError);
});

it('works over a transport that is written against the public interface', async () => {
  const members = new Set<any>();
  const transport: Transport = {
    open(inbox) {
      const groups = new Set<[string, string]>();
      const member = { inbox, groups };
      members.add(member);
      return {
        ready: async () => {},
        join(group, selector) {
          const entry: [string, string] = [group, selector];
          groups.add(entry);
          return () => groups.delete(entry);
        },
        async publish(name, args) {
          const event = { name, args, id: '1', attempt: 1 };
          for (const other of members) {
            if (other.inbox.wants(name)) await other.inbox.broadcast(event);
            for (const [group, selector] of other.groups) {
              if (inbox.matches(selector, name)) await other.inbox.deliver(group, event);
            }
          }
        },
        stop: async () => {},
        close: async () => void members.delete(member),
      };
    },
  };
  const [sender, receiver] = [new TypedEventBus({ transport }), new TypedEventBus({ transport })];
  const [everywhere, grouped] = [jest.fn(), jest.fn()];
  receiver.on('a.b', everywhere);
  const leave = receiver.on('a.*', grouped, { group: 'g' });
  await sender.publish('a.b', 1);
  leave();
  sender.emit('a.b', 'local');
  await sender.publish('a.b', 2);
  await receiver.close();
  expect([everywhere.mock.calls, grouped.mock.calls, members.size]).toEqual([[[1], [2]], [[1]], 1]);
});

it('gives an event its id and headers, of which the given ones win', async () => {
  let tenant = 'first';
  const headers = ({ name }) => ({ tenant, name, trace: undefined });
  const bus = new TypedEventBus({ headers });
  const events = bus.waitForMany('a', 2, { envelope: true });
  await bus.transaction(async () => {
    await bus.publishWith(
      { id: 'row 1', headers: JSON.parse('{"name":"given","__proto__":"x"}') },
      'a',
    );
    await bus.publish('a');
    tenant = 'changed after the call';
  });
  expect(
    (await events).map(({ id, headers }) => [id === 'row 1', Object.entries(headers).join(' ')]),
  ).toEqual([
    [true, 'tenant,first name,given __proto__,x'],
    [false, 'tenant,first name,a'],
  ]);
});

it.each([
  [{ id: 7 }, '"id" of publishWith() must be a string of 1 to 256'],
  [{ id: '\ud800' }, '"id" of publishWith()'],
  ['a', 'must be an object'],
  [{ headers: { n: 1 } }, 'header "n" is no string'],
  [{ headers: Promise.resolve({}) }, 'must be synchronous'],
  [{ headers: { token: 'secret'.repeat(3000) } }, /^(?!.*secret).*18005 characters/],
  [{ headers: { ...Array(65).fill('') } }, '65 headers'],
])('refuses bad details (%#)', async (details: any, message) => {
  await expect(new TypedEventBus().publishWith(details, 'a')).rejects.toThrow(message);
});

it('publishes over a transport without publishWith, and says once what is left behind', async () => {
  const [publish, warn] = [
    jest.fn(async () => {}),
    jest.spyOn(console, 'warn').mockImplementation(() => {}),
  ];
  const bus = new TypedEventBus({
    transport: { open: () => ({ ready: async () => {}, publish }) } as any,
  });
  for (const n of [1, 2]) await bus.transaction(() => bus.publishWith({ id: 'x' }, 'a', n));
  expect([publish.mock.calls, warn.mock.calls]).toEqual([
    [
      ['a', [1]],
      ['a', [2]],
    ],
    [[expect.stringContaining('no publishWith()')]],
  ]);
  warn.mockRestore();
});
