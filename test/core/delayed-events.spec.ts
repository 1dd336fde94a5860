import { describe, expect, it, jest } from '@jest/globals';
import { BufferOverflowError, BusClosedError } from 'nestjs-typed-events/core';
import { useFakeTime } from '../support/flow.js';
import { range, watchedBus } from '../support/helpers.js';

function listeningBus() {
  const heard = [];
  const { bus, failures } = watchedBus();
  bus.on('n', (value) => heard.push(value));
  return { bus, failures, heard };
}

describe('publishWith({ delay }) without a transport', () => {
  const advance = useFakeTime();

  it.each([1000, 2 ** 31 + 1000])(
    'delivers the event after %i ms, and not before',
    async (delay) => {
      const { bus, heard } = listeningBus();
      await bus.publishWith({ delay }, 'n', 1);
      await advance(delay - 1);
      expect(heard).toEqual([]);
      await advance(1);
      expect(heard).toEqual([1]);
    },
  );

  it('delivers events in the order in which they fall due', async () => {
    const { bus, heard } = listeningBus();
    for (const delay of [20, 10, 0]) await bus.publishWith({ delay }, 'n', delay);
    await advance(20);
    expect(heard).toEqual([0, 10, 20]);
  });

  it('delivers the id, the headers and the payload as they were at the call', async () => {
    const { bus } = watchedBus();
    const listener = jest.fn();
    bus.on('n', listener, { envelope: true });
    const details = { id: 'one', headers: { tenant: 'acme' } };
    const payload = { state: 'open' };
    await bus.publishWith({ ...details, delay: 10 }, 'n', payload);
    payload.state = 'closed';
    await advance(10);
    expect(listener.mock.calls[0][0]).toMatchObject({ ...details, payload: { state: 'open' } });
  });

  it('treats a negative delay as no delay', async () => {
    const { bus, heard } = listeningBus();
    await bus.publishWith({ delay: -5 }, 'n', 1);
    expect(heard).toEqual([1]);
  });

  it.each([NaN, Infinity, '10', 1e13])('rejects the delay %p', async (delay: any) => {
    await expect(watchedBus().bus.publishWith({ delay }, 'n')).rejects.toThrow('"delay"');
  });

  it('holds the event until the commit, and starts the delay then', async () => {
    const { bus, heard } = listeningBus();
    await bus.transaction(async () => {
      await bus.publishWith({ delay: 10 }, 'n', 1);
      await advance(100);
    });
    await advance(9);
    expect(heard).toEqual([]);
    await advance(1);
    expect(heard).toEqual([1]);
  });

  it('drops the event on a rollback', async () => {
    const { bus, heard } = listeningBus();
    const rolledBack = bus.transaction(async () => {
      await bus.publishWith({ delay: 10 }, 'n', 1);
      throw new Error('boom');
    });
    await expect(rolledBack).rejects.toThrow('boom');
    await advance(10);
    expect(heard).toEqual([]);
  });

  it('reports to onError only the events that are not due at close()', async () => {
    const { bus, failures } = listeningBus();
    for (const delay of [10, 20]) await bus.publishWith({ delay }, 'n', delay);
    await advance(10);
    await bus.close();
    expect(failures).toMatchObject([
      { error: expect.any(BusClosedError), event: { name: 'n', payload: 20 } },
    ]);
    expect(jest.getTimerCount()).toBe(0);
  });
});

describe('the timers of publishWith({ delay })', () => {
  it('rejects an event once 100,000 delayed events are waiting', async () => {
    const { bus, failures } = watchedBus();
    const publish = () => bus.publishWith({ delay: 3_600_000 }, 'n');
    // Skips stack traces, which would take most of the time of this test.
    const limit = jest.replaceProperty(Error, 'stackTraceLimit', 0);
    try {
      await Promise.all(range(100_000).map(publish));
      await expect(publish()).rejects.toThrow(BufferOverflowError);
    } finally {
      await bus.close();
      limit.restore();
    }
    expect(failures.length).toBe(100_000);
  });

  it('does not keep the process alive', async () => {
    const { bus } = watchedBus();
    const setTimer = jest.spyOn(globalThis, 'setTimeout');
    await bus.publishWith({ delay: 3_600_000 }, 'n');
    const timers = setTimer.mock.results.map(({ value }) => value as NodeJS.Timeout);
    setTimer.mockRestore();
    expect(timers.map((timer) => timer.hasRef())).toEqual([false]);
    await bus.close();
  });
});

describe('publishWith({ transaction }) without a transport', () => {
  it('ignores the option, and delivers the event', async () => {
    const { bus, heard } = listeningBus();
    const transaction = { query: jest.fn(), escapeLiteral: jest.fn() };
    await bus.publishWith({ transaction }, 'n', 1);
    expect(heard).toEqual([1]);
    expect(transaction.query).not.toHaveBeenCalled();
  });
});
