import { describe, expect, it } from '@jest/globals';
import { FailureEventError, TypedEventBus, WaitTimeoutError } from 'nestjs-typed-events/core';

const boom = new Error('boom');

describe('retained events', () => {
  function busWithRetainedEvents() {
    const bus = new TypedEventBus({ retain: ['a', 'b.*'], waitTimeout: 1 });
    bus.emit('a', 1);
    bus.emit('a', 2);
    bus.emit('b.c', 3);
    bus.emit('other', 4);
    return bus;
  }

  it('resolve a later waitFor() with the latest matching payload', async () => {
    const bus = busWithRetainedEvents();
    expect(await bus.waitFor('a')).toBe(2);
    expect(await bus.waitFor('**')).toBe(3);
    expect(await bus.waitFor('**', { filter: async (n) => n < 3 })).toBe(2);
  });

  it('resolve a later waitForAll()', async () => {
    expect(await busWithRetainedEvents().waitForAll(['b.c', 'a'])).toEqual([3, 2]);
  });

  it('count towards a later waitForMany()', async () => {
    const bus = busWithRetainedEvents();
    const wait = bus.waitForMany('**', 3);
    bus.emit('other', 5);
    expect(await wait).toEqual([2, 3, 5]);
  });

  it('are ignored by waitFor() with past: false', async () => {
    await expect(busWithRetainedEvents().waitFor('a', { past: false })).rejects.toThrow(
      WaitTimeoutError,
    );
  });

  it('include only the names that the retain option lists', async () => {
    await expect(busWithRetainedEvents().waitFor('other')).rejects.toThrow(WaitTimeoutError);
  });

  it('make a later waitFor() reject if its rejectOn option lists the retained event', async () => {
    await expect(busWithRetainedEvents().waitFor('other', { rejectOn: 'a' })).rejects.toThrow(
      FailureEventError,
    );
  });

  it('are cleared for a single name by forget(name)', async () => {
    const bus = busWithRetainedEvents();
    bus.forget('a');
    await expect(bus.waitForAll(['a', 'b.c'])).rejects.toThrow('waiting for "a".');
  });

  it('are all cleared by forget()', async () => {
    const bus = busWithRetainedEvents();
    bus.forget();
    await expect(bus.waitFor('b.c')).rejects.toThrow(WaitTimeoutError);
  });
});

describe('reject()', () => {
  it('rejects pending waits but not later waits when the event name is not in the retain option', async () => {
    const bus = new TypedEventBus({ retain: ['db'], waitTimeout: 1 });
    const pending = bus.waitFor('cache');
    bus.reject('cache', boom);
    await expect(pending).rejects.toBe(boom);
    await expect(bus.waitFor('cache')).rejects.toThrow(WaitTimeoutError);
  });

  it('does not affect a waitForAll() that has already received the event', async () => {
    const bus = new TypedEventBus({ retain: ['db'], waitTimeout: 1 });
    const wait = bus.waitForAll(['db', 'queue']);
    bus.emit('db', 'up');
    bus.reject('db', boom);
    bus.emit('queue', 'up');
    expect(await wait).toEqual(['up', 'up']);
  });

  it('rejects later waits for a retained name until the event is emitted again', async () => {
    const bus = new TypedEventBus({ retain: ['db'], waitTimeout: 1 });
    bus.emit('db', 'up');
    bus.reject('db', boom);
    await expect(bus.waitFor('db')).rejects.toBe(boom);
    bus.emit('db', 'again');
    expect(await bus.waitFor('db')).toBe('again');
  });
});
