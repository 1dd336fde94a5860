import { describe, expect, it, jest } from '@jest/globals';
import {
  BusClosedError,
  InvalidEventError,
  type Transport,
  TypedEventBus,
} from 'nestjs-typed-events/core';
import { rejection, throwing, watchedBus } from '../support/helpers.js';
import { travellingPayload } from '../support/travelling.js';

it('publish() delivers events asynchronously and in order', async () => {
  const bus = new TypedEventBus();
  const seen = [];
  bus.on('a', (n) => seen.push(n), { group: 'g' });
  bus.publish('a', 1);
  bus.publish('a', 2);
  expect(seen).toEqual([]);
  await bus.idle();
  expect(seen).toEqual([1, 2]);
});

it('publish() copies the arguments, so listeners do not see later mutations', async () => {
  const bus = new TypedEventBus();
  const seen = [];
  bus.on('a', ({ args }) => seen.push(args), { envelope: true, group: 'g' });
  const payload = travellingPayload();
  bus.publish('a', payload, undefined);
  bus.publish('a', 2);
  payload.buffer.fill(1);
  payload.map.clear();
  await bus.idle();
  expect(seen).toStrictEqual([[travellingPayload(), undefined], [2]]);
});

it('publish() gives each envelope a unique id and attempt number 1', async () => {
  const bus = new TypedEventBus();
  const seen = [];
  bus.on('a', (event) => seen.push(event), { envelope: true, group: 'g' });
  bus.publish('a');
  bus.publish('a');
  await bus.idle();
  expect(seen).toMatchObject([{ attempt: 1 }, { attempt: 1 }]);
  expect(seen[0].id).not.toBe(seen[1].id);
});

describe('the payload copy that publish() delivers', () => {
  class Order {
    self = this;
    error = new TypeError('bad', { cause: 1 });
    parsed = JSON.parse('{"__proto__":{"admin":true}}');
  }

  function publishOrder() {
    const bus = new TypedEventBus();
    return bus.waitFor('a', { trigger: () => bus.publish('a', new Order()) });
  }

  it('keeps circular references', async () => {
    const copy = await publishOrder();
    expect(copy.self).toBe(copy);
  });

  it('turns a class instance into a plain object', async () => {
    const copy = await publishOrder();
    expect(copy.constructor).toBe(Object);
  });

  it('keeps the class and cause of an error', async () => {
    const { error } = await publishOrder();
    expect(error.constructor).toBe(TypeError);
    expect(error.cause).toBe(1);
  });

  it('treats __proto__ as an ordinary key', async () => {
    const { parsed } = await publishOrder();
    expect(parsed.admin).toBeUndefined();
    expect(Object.keys(parsed)).toEqual(['__proto__']);
  });
});

it.each([
  [
    'a function in the payload',
    ['a', { items: [{ save() {} }] }],
    'payload.items[0].save is a function',
  ],
  ['a symbol argument', ['a', 1, Symbol('s')], 'args[1] is a symbol'],
  ['a URL in the payload', ['a', { link: new URL('http://localhost') }], 'payload.link is a URL'],
  ['a promise in a Map', ['a', new Map([[1, Promise.resolve()]])], 'is a Promise'],
  ['a symbol as the event name', [Symbol('s')], 'Use a string name'],
])('publish() rejects with InvalidEventError for %s', async (_, args, message) => {
  const error = await rejection((new TypedEventBus() as any).publish(...args));
  expect(error).toBeInstanceOf(InvalidEventError);
  expect(error.message).toContain(message);
});

it('publish() reports a listener failure to onError instead of rejecting', async () => {
  const { bus, failures } = watchedBus();
  bus.on('a', throwing('boom'));
  await bus.publish('a');
  await bus.close();
  expect(failures).toMatchObject([{ error: 'boom' }]);
});

it('publish() reports an "error" event without listeners to onError', async () => {
  const { bus, failures } = watchedBus();
  await bus.publish('error', new Error('unheard'));
  await bus.close();
  expect(failures.map(({ error }) => error.name)).toEqual(['Error']);
});

it('publish() reports an invalid event to onError when the caller does not await', async () => {
  const { bus, failures } = watchedBus();
  bus.publish('a', () => {});
  await bus.close();
  expect(failures.map(({ error }) => error.name)).toEqual(['InvalidEventError']);
});

it('publish() rejects with BusClosedError after close()', async () => {
  const { bus } = watchedBus();
  await bus.close();
  await expect(bus.publish('a')).rejects.toBeInstanceOf(BusClosedError);
});

it('publish() reaches another bus through a custom Transport implementation', async () => {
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
  const sender = new TypedEventBus({ transport });
  const receiver = new TypedEventBus({ transport });
  const everywhere = jest.fn();
  const grouped = jest.fn();
  receiver.on('a.b', everywhere);
  const leave = receiver.on('a.*', grouped, { group: 'g' });
  await sender.publish('a.b', 1);
  leave();
  sender.emit('a.b', 'local');
  await sender.publish('a.b', 2);
  await receiver.close();
  expect(everywhere.mock.calls).toEqual([[1], [2]]);
  expect(grouped.mock.calls).toEqual([[1]]);
  expect(members.size).toBe(1);
});

it('publishWith() sets the event id and overrides the default headers of the bus', async () => {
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
  const [withDetails, plain] = await events;
  expect(withDetails.id).toBe('row 1');
  expect(Object.entries(withDetails.headers).join(' ')).toBe('tenant,first name,given __proto__,x');
  expect(plain.id).not.toBe('row 1');
  expect(Object.entries(plain.headers).join(' ')).toBe('tenant,first name,a');
});

it.each([
  ['a numeric id', { id: 7 }, '"id" of publishWith() must be a string of 1 to 256'],
  ['an id with a lone surrogate', { id: '\ud800' }, '"id" of publishWith()'],
  ['a string in place of the details object', 'a', 'must be an object'],
  ['a numeric header', { headers: { n: 1 } }, 'header "n" is no string'],
  ['a promise of headers', { headers: Promise.resolve({}) }, 'must be synchronous'],
  [
    'an oversized header without printing the value',
    { headers: { token: 'secret'.repeat(3000) } },
    /^(?!.*secret).*18005 characters/,
  ],
  ['more than 64 headers', { headers: { ...Array(65).fill('') } }, '65 headers'],
])('publishWith() rejects %s', async (_, details: any, message) => {
  await expect(new TypedEventBus().publishWith(details, 'a')).rejects.toThrow(message);
});

it('publishWith() falls back to publish() with one warning if the transport lacks publishWith()', async () => {
  const publish = jest.fn(async () => {});
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  const bus = new TypedEventBus({
    transport: { open: () => ({ ready: async () => {}, publish }) } as any,
  });
  for (const n of [1, 2]) await bus.transaction(() => bus.publishWith({ id: 'x' }, 'a', n));
  expect(publish.mock.calls).toEqual([
    ['a', [1]],
    ['a', [2]],
  ]);
  expect(warn.mock.calls).toEqual([[expect.stringContaining('no publishWith()')]]);
  warn.mockRestore();
});
