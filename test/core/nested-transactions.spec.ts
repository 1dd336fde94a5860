import { describe, expect, it } from '@jest/globals';
import { deferred, isPending, rejection, turn, watchedBus } from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

const boom = new Error('boom');

describe('an independent transaction() that publishes inside an open transaction', () => {
  /** A bus whose transport acknowledges the publishes made so far when `acknowledge` is called. */
  function busWithSlowTransport() {
    const unacknowledged = [];
    const { transport } = fakeTransport({
      publish: () => new Promise((resolve) => unacknowledged.push(resolve)),
    });
    const { bus } = watchedBus({ transport });
    const commit = () => bus.transaction(() => bus.publish('a'), { independent: true });
    const acknowledge = () => (unacknowledged.splice(0).forEach((resolve) => resolve()), turn());
    return { bus, commit, acknowledge };
  }

  it('resolves as soon as the transport acknowledges the event', async () => {
    const { bus, commit, acknowledge } = busWithSlowTransport();
    await bus.transaction(async () => {
      const committed = commit();
      expect(await isPending(committed)).toBe(true);
      await acknowledge();
      expect(await isPending(committed)).toBe(false);
    });
  });

  it('resolves although the transport does not acknowledge the event', async () => {
    const { bus, commit, acknowledge } = busWithSlowTransport();
    await expect(bus.transaction(commit)).resolves.toBeUndefined();
    await acknowledge();
  });

  it('does not wait while the event of an earlier commit is overdue', async () => {
    const { bus, commit, acknowledge } = busWithSlowTransport();
    await bus.transaction(async () => {
      await commit();
      expect(await isPending(commit())).toBe(false);
    });
    await acknowledge();
  });

  it('waits again once the transport has acknowledged the overdue event', async () => {
    const { bus, commit, acknowledge } = busWithSlowTransport();
    await bus.transaction(async () => {
      await commit();
      await acknowledge();
      expect(await isPending(commit())).toBe(true);
    });
    await acknowledge();
  });
});

describe('emit() by code that outlives a nested transaction()', () => {
  /** Commits a nested transaction, and then lets code that was started inside it emit "a". */
  async function emitAfterNestedCommit(bus) {
    const committed = deferred();
    let emitted;
    await bus.transaction(() => {
      emitted = committed.promise.then(() => bus.emit('a', 1));
    });
    committed.resolve();
    await emitted;
  }

  it('holds the event until the outer transaction commits', async () => {
    const { bus } = watchedBus();
    const seen = [];
    bus.on('a', (value) => void seen.push(value));
    await bus.transaction(async () => {
      await emitAfterNestedCommit(bus);
      expect(seen).toEqual([]);
    });
    expect(seen).toEqual([1]);
  });

  it('drops the event when the outer transaction rolls back', async () => {
    const { bus } = watchedBus();
    const seen = [];
    bus.on('a', (value) => void seen.push(value));
    const outer = bus.transaction(async () => {
      await emitAfterNestedCommit(bus);
      throw boom;
    });
    expect(await rejection(outer)).toBe(boom);
    expect(seen).toEqual([]);
  });
});

it('waitFor() blames the outer transaction when the awaited event is one of several that are held', async () => {
  const { bus } = watchedBus();
  const error = await bus.transaction(() => {
    bus.emit('a');
    bus.emit('b');
    return bus.transaction(() => {
      bus.emit('c');
      return rejection(bus.waitFor('b', { timeout: 1 }));
    });
  });
  expect(error.message).toContain('holds such an event until it commits');
});
