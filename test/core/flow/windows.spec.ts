import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import { recordEvents } from 'nestjs-typed-events/testing';
import { manual, useFakeTime } from '../../support/flow.js';
import { never, range, rejection, throwing, turn, watchedBus } from '../../support/helpers.js';

const advance = useFakeTime();
const boom = new Error('boom');

function listening(options, busOptions = {}) {
  const { bus, failures } = watchedBus(busOptions);
  const seen = [];
  const unsubscribe = bus.on('a.*', (value) => void seen.push(value), options);
  const emit = (...values) => values.forEach((value) => bus.emit('a.b', value));
  return { bus, failures, seen, emit, unsubscribe };
}

describe('the debounce option', () => {
  it('keeps only the latest event while a timed-out call is still running', async () => {
    const { bus, failures } = watchedBus();
    const { listener, started, end } = manual();
    bus.on('a', listener, { debounce: 100, timeout: 200, maxQueued: 1 });
    for (const value of ['slow', 'stale', 'last']) {
      bus.emit('a', value);
      await advance(400);
    }
    await end('slow');
    expect(started).toEqual(['slow', 'last']);
    expect(failures.map(({ error }) => error.name)).toEqual(['HandlerTimeoutError']);
  });

  it('calls the listener with the last event of each key after a quiet period', async () => {
    const { seen, emit } = listening({ debounce: 100, key: (text) => text[0] });
    emit('x1', 'y1');
    await advance(99);
    emit('x2');
    await advance(99);
    expect(seen).toEqual(['y1']);
    await advance(1);
    expect(seen).toEqual(['y1', 'x2']);
    expect(jest.getTimerCount()).toBe(0);
    emit('x3');
    await advance(100);
    expect(seen).toEqual(['y1', 'x2', 'x3']);
  });

  it.each([
    [100, [19, 39]],
    [{ wait: 100, maxWait: 750 }, [14, 29]],
    [{ wait: 100, maxWait: Infinity }, []],
  ])(
    'set to %j, delivers only the events %j when events never pause, one each time maxWait expires',
    async (debounce, calls) => {
      const { seen, emit } = listening({ debounce });
      for (const n of range(40)) {
        emit(n);
        await advance(50);
      }
      expect(seen).toEqual(calls);
    },
  );

  it('keeps only the latest event while a slow call is running', async () => {
    const { bus, failures } = watchedBus();
    const { listener, started, end } = manual();
    bus.on('a', listener, { debounce: 2, maxQueued: 1 });
    for (const n of range(5)) {
      bus.emit('a', n);
      await advance(10);
    }
    await end(0);
    await end(4);
    bus.emit('a', 5);
    await advance(2);
    expect(started).toEqual([0, 4, 5]);
    expect(failures).toEqual([]);
  });

  it('counts the pending events of a key as one event towards maxQueued', async () => {
    const { seen, emit, failures } = listening({
      debounce: 1,
      key: (text) => text[0],
      maxQueued: 1,
    });
    for (const _ of [1, 2]) {
      emit('x1', 'x2', 'y1');
      await advance(1);
    }
    expect(seen).toEqual(['x2', 'x2']);
    expect(failures.map(({ event }) => event.payload)).toEqual(['y1', 'y1']);
  });
});

describe('the batch option', () => {
  it("delivers each key's batch when the batch is full, or batch.wait ms after the batch's first event", async () => {
    const { seen, emit } = listening({ batch: { size: 3, wait: 50 }, key: (n) => n % 2 });
    emit(0, 1, 2, 4, 6);
    await advance(49);
    emit(3);
    expect(seen).toEqual([[0, 2, 4]]);
    await advance(1);
    expect(seen).toEqual([[0, 2, 4], [1, 3], [6]]);
    expect(jest.getTimerCount()).toBe(0);
  });

  it('passes every envelope of a failing batch to the listener, the around hook and onError', async () => {
    const around = jest.fn((next: any, _context: any) => next());
    const { bus, failures } = watchedBus({ around });
    const listener = jest.fn(throwing(boom));
    bus.on(['a', 'b'], listener, {
      batch: { size: 2, wait: 1 },
      envelope: true,
      retry: { attempts: 2, delay: 0 },
    });
    bus.emit('a', 1);
    bus.emit('b', 2);
    await advance(1);
    const events = [
      { name: 'a', payload: 1 },
      { name: 'b', payload: 2 },
    ];
    expect(listener.mock.calls).toMatchObject([[events], [events]]);
    expect(around.mock.calls.map(([, context]) => context)).toMatchObject([{ events }, { events }]);
    expect(failures).toMatchObject([{ error: boom, event: events[0], events }]);
  });

  it('counts each event towards maxQueued until the batch starts', async () => {
    const { bus, failures } = watchedBus();
    const { listener, started, end } = manual();
    bus.on('a', (all) => listener(all.join()), { batch: { size: 2, wait: 1 }, maxQueued: 3 });
    for (const n of range(6)) {
      bus.emit('a', n);
      await advance(0);
    }
    await end('0,1');
    for (const n of [6, 7, 8]) bus.emit('a', n);
    await end('2,3');
    expect(started).toEqual(['0,1', '2,3', '4,6']);
    expect(failures.map(({ event }) => event.payload)).toEqual([5, 8]);
  });

  it('fills a batch that is larger than the default maxQueued', async () => {
    const { seen, emit } = listening({ batch: { size: 10_001, wait: 1 } });
    emit(...range(10_001));
    await advance(0);
    expect(seen.map(({ length }) => length)).toEqual([10_001]);
  });

  it('reports each unfinished batch to onError once when close() times out', async () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const { bus, failures } = watchedBus();
    bus.on('a', never, { batch: { size: 2, wait: 1000 } });
    range(3).forEach((n) => bus.emit('a', n));
    await bus.close({ timeout: 1 });
    warn.mockRestore();
    expect(failures.map(({ events }) => events.map(({ payload }) => payload))).toEqual([
      [0, 1],
      [2],
    ]);
  });
});

describe.each([
  [
    'debounce',
    { debounce: 100 },
    (...values) => values.at(-1),
    { label: 'the async context of the last emit', store: 'last' },
  ],
  [
    'batch',
    { batch: { size: 10, wait: 100 } },
    (...values) => values,
    { label: 'an empty async context', store: undefined },
  ],
])('a listener with the %s option', (_, options, merged, context) => {
  it.each([1, 2])(
    'runs at most %i call(s) at a time when the concurrency option is set to that number',
    async (concurrency) => {
      const { bus } = watchedBus();
      const { listener, started, end } = manual();
      bus.on('a', (value) => listener(Number([value].flat().at(-1))), {
        ...options,
        concurrency: concurrency === 1 ? undefined : 2,
      });
      for (const n of range(concurrency + 1)) {
        bus.emit('a', n);
        await advance(100);
      }
      expect(started).toEqual(range(concurrency));
      await end(0);
      expect(started).toEqual(range(concurrency + 1));
    },
  );

  it('is not awaited by emitAsync(), emitSerial() or emitEach(), so a failure goes to onError', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', throwing(boom), options);
    bus.on('a', () => 'other');
    expect(await bus.emitAsync('a')).toEqual(['other']);
    expect(await bus.emitSerial('a')).toEqual(['other']);
    expect([...bus.emitEach('a')]).toEqual(['other']);
    await advance(100);
    expect(failures).toMatchObject([{ error: boom }]);
  });

  it('keeps idle() pending until the delayed call has run', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', throwing(boom), options);
    await bus.emitAsync('a');
    const failuresWhenIdle = bus.idle().then(() => failures.length);
    await advance(100);
    expect(await failuresWhenIdle).toBe(1);
  });

  it('receives an emitAsync() from a transaction only if the transaction commits', async () => {
    const { bus, seen } = listening(options);
    await bus.transaction(() => bus.emitAsync('a.b', 1));
    await rejection(bus.transaction(() => bus.emitAsync('a.b', 2).then(throwing(boom))));
    await advance(100);
    expect(seen).toEqual([merged(1)]);
  });

  it(`runs in ${context.label}`, async () => {
    const { bus } = watchedBus();
    const tenant = new AsyncLocalStorage();
    const seen = [];
    tenant.run('subscriber', () => bus.on('a', () => seen.push(tenant.getStore()), options));
    for (const name of ['first', 'last']) tenant.run(name, () => bus.emit('a'));
    await tenant.run('clock', () => advance(100));
    tenant.disable();
    expect(seen).toEqual([context.store]);
  });

  it('counts calls rather than events towards the times option', async () => {
    const { bus, seen, emit, failures } = listening({
      ...options,
      times: 2,
      key: (text) => text[0],
      maxQueued: 4,
    });
    emit('x1', 'x2');
    await advance(100);
    emit('y1', 'z1', 'z2', 'z3', 'z4', 'y2');
    await advance(100);
    expect(seen).toEqual([merged('x1', 'x2'), merged('y1', 'y2')]);
    expect(bus.listenerCount()).toBe(0);
    expect(failures).toEqual([]);
  });

  it('still receives the pending events after unsubscribing', async () => {
    const { seen, emit, unsubscribe } = listening(options);
    emit(1);
    unsubscribe();
    emit(2);
    await advance(100);
    expect(seen).toEqual([merged(1)]);
  });

  it('is called at once by close() with the pending events, including events emitted during shutdown', async () => {
    const { bus, seen, emit } = listening(options);
    bus.on('first', () => turn().then(() => emit(2, 3)));
    emit(1);
    bus.emit('first');
    await bus.close();
    expect(seen).toEqual([merged(1), merged(2, 3)]);
  });

  it('is called at once by recordEvents().settled(), while later events are delayed as usual', async () => {
    const { bus, seen, emit } = listening(options);
    const events = recordEvents(bus);
    emit(1, 2);
    await events.settled();
    emit(3);
    events.stop();
    expect(seen).toEqual([merged(1, 2)]);
    expect(jest.getTimerCount()).toBeGreaterThan(0);
  });
});
