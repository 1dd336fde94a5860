import { EventEmitter } from 'node:events';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { recordEvents } from 'nestjs-typed-events/testing';
import { boot, closedAfterTest, testingModule } from '../support/app.js';
import { manual } from '../support/flow.js';
import { never, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

afterEach(() => {
  jest.useRealTimers();
});

@Injectable()
class Billing {
  constructor(readonly bus: TypedEventBus) {
    bus.emit('constructed');
  }
  onModuleInit() {
    this.bus.emit('initialised');
  }
  @OnEvent('order.created') async charge({ id, card }) {
    await turn();
    if (!card) throw new Error('No card on file');
    this.bus.emit('order.paid', { orderId: id, total: { cents: 500 } });
  }
}

it('recordEvents() records startup events when it is called before app.init()', async () => {
  const app = closedAfterTest(await testingModule({ providers: [Billing] }).compile());
  const events = recordEvents(app);
  await app.init();
  expect(events.all().map(({ name }) => name)).toEqual(['constructed', 'initialised']);
});

it('recorder.waitFor() consumes each event once, oldest first, including events from before the call', async () => {
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  for (const n of [1, 2, 3]) bus.emit('n', n);
  const waits = [events.waitFor('n', { match: 2 }), ...[1, 2, 3, 4].map(() => events.waitFor('n'))];
  for (const n of [4, 5, 6]) bus.emit('n', n);
  expect(await Promise.all(waits)).toEqual([2, 1, 3, 4, 5]);
  expect(await events.waitFor('n', { trigger: () => bus.emit('n', 7) })).toBe(7);
  expect(await events.waitFor('n', { filter: async () => true })).toBe(6);
  expect(events.payloads('n')).toEqual([1, 2, 3, 4, 5, 6, 7]);
  await expect(events.waitFor('n', { timeout: 1 })).rejects.toThrow('Other waits took 7');
});

it('recordEvents() does not count as a listener of the bus', async () => {
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  const waits = [events.waitFor('a'), events.waitFor('error')];
  expect(bus.listenerCount()).toBe(0);
  expect(bus.eventNames()).toEqual([]);
  expect(bus.emit('a')).toBe(false);
  expect(() => bus.emit('error', new Error('unheard'))).toThrow('unheard');
  bus.on('b', () => 1);
  expect([...bus.emitEach('b')]).toEqual([1]);
  await Promise.all(waits);
});

it('recordEvents() with a selector records only matching events, from the bus or its emitter', () => {
  const emitter = new EventEmitter();
  const bus = new TypedEventBus({ emitter });
  const events = recordEvents(bus, ['a.*', 'direct']);
  bus.emit('a.c', 2);
  bus.emit('other', 3);
  emitter.emit('direct', 4);
  expect(events.payloads('**')).toEqual([2, 4]);
});

it('recorder.expectNone() rejects for an event outside the selector of the recorder', async () => {
  const events = recordEvents(new TypedEventBus(), ['a.*', 'direct']);
  await expect(events.expectNone('other')).rejects.toThrow('cannot see "other"');
});

it('recorder.clear() forgets the events recorded so far', () => {
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  bus.emit('a', 1);
  events.clear();
  bus.emit('a', 2);
  expect(events.payloads('a')).toEqual([2]);
});

it('recorder.stop() ends the recording and rejects pending waits', async () => {
  const emitter = new EventEmitter();
  const bus = new TypedEventBus({ emitter });
  const events = recordEvents(bus, ['a.*', 'direct']);
  bus.emit('a.c', 2);
  const pending = events.waitFor('a.d');
  events.stop();
  bus.emit('a.d', 5);
  await expect(pending).rejects.toThrow('"a.d"');
  expect(events.payloads('**')).toEqual([2]);
  expect(emitter.eventNames()).toEqual([]);
});

it('recorder.waitFor() rejects after bus.reject() or bus.close()', async () => {
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  const waits = [events.waitFor('a'), events.waitFor('b')].map(rejection);
  bus.reject('a', 'refused');
  await bus.close();
  expect(await Promise.all(waits)).toEqual([
    'refused',
    expect.objectContaining({ name: 'BusClosedError' }),
  ]);
});

it('recorder.waitFor() times out after 2 s of real time under fake timers', async () => {
  jest.useFakeTimers();
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  const [late, missing] = [events.waitFor('late'), events.waitFor('missing')];
  setTimeout(() => bus.emit('late', 'an hour on'), 3_600_000);
  jest.advanceTimersByTime(3_600_000);
  expect(await late).toBe('an hour on');
  await expect(missing).rejects.toThrow('Timed out after 2000 ms');
});

it('recorder.expectNone() waits for running handlers before it checks', async () => {
  const { app, bus } = await boot({ providers: [Billing] });
  const events = recordEvents(app);
  bus.emit('order.created', { id: 1, card: true });
  await expect(events.expectNone('order.paid')).rejects.toThrow(
    /Expected no "order.paid", but recorded 1.*orderId: 1/,
  );
  await events.expectNone('order.refunded');
  await events.settled();
});

it('recorder.settled() rejects with the failure of a handler that was still running', async () => {
  const { app, bus } = await boot({ providers: [Billing] });
  const events = recordEvents(app);
  bus.emit('order.created', { id: 2 });
  await expect(events.settled()).rejects.toThrow(
    'Billing.charge failed on "order.created": Error: No card on file',
  );
  expect(events.failures()).toMatchObject([
    { handler: 'Billing.charge', event: { payload: { id: 2 } } },
  ]);
});

it('recordEvents() does not stop handler failures from reaching onError', () => {
  const { bus, failures } = watchedBus();
  const events = recordEvents(bus);
  bus.on('a', throwing('boom'));
  bus.emit('a');
  expect(failures).toHaveLength(1);
  expect(events.failures()).toEqual(failures);
});

it('recorder.settled() names a hung handler when it times out', async () => {
  const { bus } = watchedBus();
  const events = recordEvents(bus);
  bus.on('a', throwing('boom'));
  bus.on('a', never);
  bus.emit('a');
  await expect(events.settled({ timeout: 1 })).rejects.toThrow('Still running: never on "a"');
});

it('recorder.all() throws once the recording has exceeded its limit of 100,000 events', () => {
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  for (let n = 0; n <= 100_000; n++) bus.emit('a');
  expect(() => events.all()).toThrow('at most 100000');
});

it('recordEvents() explains the fix when it is given a promise or an app without a bus', async () => {
  expect(() => recordEvents(Promise.resolve() as any)).toThrow('Await compile()');
  const app = await Test.createTestingModule({}).compile();
  expect(() => recordEvents(app)).toThrow('no default bus');
});

describe('the timeout error of recorder.waitFor()', () => {
  async function messageFor(order, options, init = true) {
    const app = closedAfterTest(await testingModule({ providers: [Billing] }).compile());
    const events = recordEvents(app);
    if (init) await app.init();
    app.get(TypedEventBus).emit('order.created', order);
    await app.get(TypedEventBus).idle();
    return {
      events,
      message: (await rejection(events.waitFor('order.paid', { timeout: 1, ...options }))).message,
    };
  }

  it('shows the payload value that differs from the match option', async () => {
    const { message } = await messageFor(
      { id: 7, card: true },
      { match: { orderId: '7', total: { cents: 500 } } },
    );
    expect(message.split('\n')).toEqual([
      'Timed out after 1 ms waiting for "order.paid" (1 passed over by match).',
      `The nearest "order.paid" differs: payload.orderId is 7, not '7'.`,
      'Recorded: "constructed", "initialised", "order.created", "order.paid".',
    ]);
  });

  it('names a field of the match option that the payload does not have', async () => {
    const { message } = await messageFor({ id: 7, card: true }, { match: { orderID: 7 } });
    expect(message).toContain('payload.orderID does not exist (payload has "orderId", "total")');
  });

  it('names a handler that threw before it could emit', async () => {
    const { message } = await messageFor({ id: 7 }, {});
    expect(message).toMatch(
      /Billing.charge failed on "order.created": Error: No card on file \[at .*recorder.spec/,
    );
  });

  it('advises app.init() if the app was never initialised', async () => {
    const { message, events } = await messageFor({ id: 7, card: true }, {}, false);
    expect(message).toContain('call "await app.init()"');
    await expect(events.settled()).rejects.toThrow('await app.init()');
    await expect(events.expectNone('order.paid')).rejects.toThrow('await app.init()');
  });
});

it.each([
  [{ debounce: 60_000 }, /Waiting in a debounce or batch window: send on "a"\. Await settled/],
  [
    { retry: { attempts: 2, delay: 60_000 } },
    /Waiting for a retry: send on "a".*\nAttempt 1 of send on "a" failed: Error: relay refused/,
  ],
])(
  'the timeout error of recorder.waitFor() explains why a listener with %j is still waiting to run',
  async (options, expected) => {
    const { bus } = watchedBus();
    const events = recordEvents(bus);
    const send = () => Promise.reject(new Error('relay refused'));
    bus.on('a', send, options);
    bus.emit('a');
    const { message } = await rejection(events.waitFor('sent', { timeout: 5 }));
    await bus.close();
    expect(message).toMatch(expected);
    expect(message).not.toContain('running');
  },
);

it('the timeout error of recorder.settled() distinguishes running handler calls from queued calls', async () => {
  const { bus } = watchedBus();
  const events = recordEvents(bus);
  bus.on('a', manual().listener, { concurrency: 1 });
  for (const n of [1, 2, 3]) bus.emit('a', n);
  await expect(events.settled({ timeout: 1 })).rejects.toThrow(
    'Still running: listener on "a".\nWaiting in a queue: listener on "a" (2 calls).',
  );
});
