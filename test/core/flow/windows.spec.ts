import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import { recordEvents } from 'nestjs-typed-events/testing';
import { manual, useFakeTime } from '../../support/flow.js';
import { never, range, rejection, throwing, turn, watchedBus } from '../../support/helpers.js';

const advance = useFakeTime();
const boom = new Error('boom');

function listening(options, busOptions = {}) {
  const [{ bus, failures }, seen] = [watchedBus(busOptions), []];
  const leave = bus.on('a.*', (value) => void seen.push(value), options);
  const emit = (...values) => values.forEach((value) => bus.emit('a.b', value));
  return { bus, failures, seen, emit, leave };
}

describe('debounce', () => {
  it('lets the last event win behind a call that has timed out and still runs', async () => {
    const [{ bus, failures }, { listener, started, end }] = [watchedBus(), manual()];
    bus.on('a', listener, { debounce: 100, timeout: 200, maxQueued: 1 });
    for (const value of ['slow', 'stale', 'last']) {
      bus.emit('a', value);
      await advance(400);
    }
    await end('slow');
    expect(started).toEqual(['slow', 'last']);
    expect(failures.map(({ error }) => error.name)).toEqual(['HandlerTimeoutError']);
  });

  it('calls with the last event of each key, once none has come for the wait', async () => {
    const { seen, emit } = listening({ debounce: 100, key: (text) => text[0] });
    emit('x1', 'y1');
    await advance(99);
    emit('x2');
    await advance(99);
    expect(seen).toEqual(['y1']);
    await advance(1);
    expect([seen, jest.getTimerCount()]).toEqual([['y1', 'x2'], 0]);
    emit('x3');
    await advance(100);
    expect(seen).toEqual(['y1', 'x2', 'x3']);
  });

  it.each([
    [100, [19, 39]],
    [{ wait: 100, maxWait: 750 }, [14, 29]],
    [{ wait: 100, maxWait: Infinity }, []],
  ])('calls by maxWait under steady events: %j', async (debounce, calls) => {
    const { seen, emit } = listening({ debounce });
    for (const n of range(40)) await advance((emit(n), 50));
    expect(seen).toEqual(calls);
  });

  it('lets the last event win also behind a slow call', async () => {
    const [{ bus, failures }, { listener, started, end }] = [watchedBus(), manual()];
    bus.on('a', listener, { debounce: 2, maxQueued: 1 });
    for (const n of range(5)) await advance((bus.emit('a', n), 10));
    await end(0);
    await end(4);
    await advance((bus.emit('a', 5), 2));
    expect([started, failures]).toEqual([[0, 4, 5], []]);
  });

  it('counts a window as one waiting event', async () => {
    const { seen, emit, failures } = listening({
      debounce: 1,
      key: (text) => text[0],
      maxQueued: 1,
    });
    for (const _ of [1, 2]) await advance((emit('x1', 'x2', 'y1'), 1));
    expect([seen, failures.map(({ event }) => event.payload)]).toEqual([
      ['x2', 'x2'],
      ['y1', 'y1'],
    ]);
  });
});

describe('batch', () => {
  it('calls at its size, or the wait after the first event, for each key', async () => {
    const { seen, emit } = listening({ batch: { size: 3, wait: 50 }, key: (n) => n % 2 });
    emit(0, 1, 2, 4, 6);
    await advance(49);
    emit(3);
    expect(seen).toEqual([[0, 2, 4]]);
    await advance(1);
    expect([seen, jest.getTimerCount()]).toEqual([[[0, 2, 4], [1, 3], [6]], 0]);
  });

  it('gives envelopes, and shows all of them to around and, once, to onError', async () => {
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

  it('counts each event against maxQueued, until its batch starts', async () => {
    const [{ bus, failures }, { listener, started, end }] = [watchedBus(), manual()];
    bus.on('a', (all) => listener(all.join()), { batch: { size: 2, wait: 1 }, maxQueued: 3 });
    for (const n of range(6)) await advance((bus.emit('a', n), 0));
    await end('0,1');
    for (const n of [6, 7, 8]) bus.emit('a', n);
    await end('2,3');
    expect([started, failures.map(({ event }) => event.payload)]).toEqual([
      ['0,1', '2,3', '4,6'],
      [5, 8],
    ]);
  });

  it('fills although its size is above the default of maxQueued', async () => {
    const { seen, emit } = listening({ batch: { size: 10_001, wait: 1 } });
    await advance((emit(...range(10_001)), 0));
    expect(seen.map(({ length }) => length)).toEqual([10_001]);
  });

  it('is reported once, whole, if shutdown gives it up', async () => {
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
  ['debounce', { debounce: 100 }, (...values) => values.at(-1), 'last'],
  ['batch', { batch: { size: 10, wait: 100 } }, (...values) => values, undefined],
])('%s', (_, options, merged, context) => {
  it.each([1, 2])(
    'overlaps its calls only as far as its concurrency of %i says',
    async (concurrency) => {
      const [{ bus }, { listener, started, end }] = [watchedBus(), manual()];
      bus.on('a', (value) => listener(Number([value].flat().at(-1))), {
        ...options,
        concurrency: concurrency === 1 ? undefined : 2,
      });
      for (const n of range(concurrency + 1)) await advance((bus.emit('a', n), 100));
      expect(started).toEqual(range(concurrency));
      await end(0);
      expect(started).toEqual(range(concurrency + 1));
    },
  );

  it('is waited for by idle, and not by an awaited emit, whose failure goes to onError', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', throwing(boom), options);
    bus.on('a', () => 'other');
    const results = [await bus.emitAsync('a'), await bus.emitSerial('a'), [...bus.emitEach('a')]];
    const idle = bus.idle().then(() => failures.length);
    await advance(100);
    expect([results, await idle]).toEqual([range(3).map(() => ['other']), 1]);
  });

  it('waits for the commit under an awaited emit', async () => {
    const { bus, seen } = listening(options);
    await bus.transaction(() => bus.emitAsync('a.b', 1));
    await rejection(bus.transaction(() => bus.emitAsync('a.b', 2).then(throwing(boom))));
    await advance(100);
    expect(seen).toEqual([merged(1)]);
  });

  it(`has the context ${context}`, async () => {
    const [{ bus }, tenant, seen] = [watchedBus(), new AsyncLocalStorage(), []];
    tenant.run('subscriber', () => bus.on('a', () => seen.push(tenant.getStore()), options));
    for (const name of ['first', 'last']) tenant.run(name, () => bus.emit('a'));
    await tenant.run('clock', () => advance(100));
    tenant.disable();
    expect(seen).toEqual([context]);
  });

  it('counts calls and not events for times', async () => {
    const { bus, seen, emit, failures } = listening({
      ...options,
      times: 2,
      key: (text) => text[0],
      maxQueued: 4,
    });
    await advance((emit('x1', 'x2'), 100));
    await advance((emit('y1', 'z1', 'z2', 'z3', 'z4', 'y2'), 100));
    expect([seen, bus.listenerCount(), failures]).toEqual([
      [merged('x1', 'x2'), merged('y1', 'y2')],
      0,
      [],
    ]);
  });

  it('finishes an open window after it has unsubscribed', async () => {
    const { seen, emit, leave } = listening(options);
    emit(1);
    leave();
    emit(2);
    await advance(100);
    expect(seen).toEqual([merged(1)]);
  });

  it('is closed at once by shutdown, and so is a window that opens during it', async () => {
    const { bus, seen, emit } = listening(options);
    bus.on('first', () => turn().then(() => emit(2, 3)));
    emit(1);
    bus.emit('first');
    await bus.close();
    expect(seen).toEqual([merged(1), merged(2, 3)]);
  });

  it('is closed at once by settled(), and only while that waits', async () => {
    const { bus, seen, emit } = listening(options);
    const events = recordEvents(bus);
    emit(1, 2);
    await events.settled();
    emit(3);
    events.stop();
    expect([seen, jest.getTimerCount() > 0]).toEqual([[merged(1, 2)], true]);
  });
});
