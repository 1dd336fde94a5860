import { describe, expect, it, jest } from '@jest/globals';
import { deferred, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');
const afterCommit = true;

describe.each([
  ['outside a transaction', (_bus, work) => work()],
  ['inside a transaction', (bus, work) => bus.transaction(work)],
])('a listener with afterCommit, when the event is emitted %s', (_, run) => {
  const emitThreeJobs = (bus) =>
    run(bus, async () => {
      for (const n of [1, 2, 3]) await bus.emitAsync('job', n);
    });

  it.each([
    ['throws', throwing(boom)],
    ['rejects', () => turn().then(throwing(boom))],
  ])(
    'keeps a once() listener for the next emitSerial() when an earlier listener %s',
    async (_, fail) => {
      const { bus } = watchedBus();
      const earlier = jest.fn();
      const later = jest.fn();
      bus.on('saving', earlier, { afterCommit });
      bus.on('saving', (id) => (id === 'fraud' ? fail() : undefined));
      bus.once('saving', later, { afterCommit });
      await run(bus, async () => {
        await expect(bus.emitSerial('saving', 'fraud')).rejects.toBe(boom);
        await bus.emitSerial('saving', 'good');
      });
      expect(earlier.mock.calls).toEqual([['fraud'], ['good']]);
      expect(later.mock.calls).toEqual([['good']]);
    },
  );

  it('is not called if the caller of emitEach() stops iterating before reaching the listener', async () => {
    const { bus } = watchedBus();
    const later = jest.fn();
    bus.on('a', () => 'enough');
    bus.on('a', later, { afterCommit });
    const firstStep = await run(bus, () => bus.emitEach('a').next());
    expect(firstStep.value).toBe('enough');
    expect(later).not.toHaveBeenCalled();
  });

  it('has its filter run only once per event when the listener belongs to a group', async () => {
    const { bus } = watchedBus();
    const filter = jest.fn(() => true);
    const member = jest.fn();
    bus.on('job', member, { group: 'g', filter });
    bus.on('job', () => {}, { afterCommit });
    await emitThreeJobs(bus);
    expect(filter.mock.calls).toEqual([[1], [2], [3]]);
    expect(member.mock.calls).toEqual([[1], [2], [3]]);
  });

  it("is replaced by another member of the listener's group after using up its once() subscription", async () => {
    const { bus } = watchedBus();
    const calls = [];
    bus.once('job', (n) => calls.push(`once ${n}`), { group: 'g', afterCommit });
    bus.on('job', (n) => calls.push(`permanent ${n}`), { group: 'g', afterCommit });
    await emitThreeJobs(bus);
    expect(calls).toEqual(['once 1', 'permanent 2', 'permanent 3']);
  });
});

describe('the afterCommit option', () => {
  it('gives the event to another group member if the chosen member unsubscribes before the commit', async () => {
    const { bus } = watchedBus();
    const rejectingFilter = jest.fn(() => false);
    const filteredOut = jest.fn();
    const chosen = jest.fn();
    const substitute = jest.fn();
    bus.on('job', filteredOut, { group: 'g', filter: rejectingFilter });
    const unsubscribeChosen = bus.on('job', chosen, { group: 'g', afterCommit });
    bus.on('job', substitute, { group: 'g' });
    await bus.transaction(async () => {
      await bus.emitAsync('job', 1);
      unsubscribeChosen();
    });
    expect(substitute.mock.calls).toEqual([[1]]);
    expect(chosen).not.toHaveBeenCalled();
    expect(filteredOut).not.toHaveBeenCalled();
    // The search for a substitute does not run a filter a second time.
    expect(rejectingFilter.mock.calls).toEqual([[1]]);
  });

  describe('on a once() group member whose filter throws', () => {
    function busWithThrowingFilter() {
      const { bus, failures } = watchedBus();
      bus.once('job', () => {}, { group: 'g', afterCommit, filter: throwing(boom) });
      return { bus, failures };
    }

    it('reports the error to onError only at the commit', async () => {
      const { bus, failures } = busWithThrowingFilter();
      await bus.transaction(async () => {
        expect(await bus.emitAsync('job')).toEqual([]);
        expect(failures).toHaveLength(0);
      });
      expect(failures).toMatchObject([{ error: boom }]);
    });

    it('leaves the member subscribed', async () => {
      const { bus } = busWithThrowingFilter();
      await bus.transaction(() => bus.emitAsync('job'));
      expect(bus.listenerCount()).toBe(1);
    });
  });

  it.each([
    ['calls', 'committed', () => {}, [[1]]],
    ['skips', 'rolled back', throwing(boom), []],
  ])(
    '%s the afterCommit listener when a slow earlier listener outlasts a transaction that has %s',
    async (_action, _outcome, endTransaction, expectedCalls) => {
      const { bus } = watchedBus();
      const slow = deferred();
      const later = jest.fn();
      bus.on('a', () => slow.promise);
      bus.on('a', later, { afterCommit });
      let results;
      const transaction = bus.transaction(() => {
        results = bus.emitSerial('a', 1);
        endTransaction();
      });
      await transaction.catch(() => {});
      slow.resolve();
      expect(await results).toEqual([undefined]);
      expect(later.mock.calls).toEqual(expectedCalls);
    },
  );

  it('delivers events in emit order across nested transactions', async () => {
    const { bus } = watchedBus();
    const seen = [];
    const nestedWork = deferred();
    bus.on('a', (n) => {
      if (n === 3) bus.emit('a', 4);
    });
    bus.on('a', (n) => seen.push(n), { afterCommit });
    await bus.transaction(async () => {
      const nested = bus.transaction(() => {
        bus.emit('a', 1);
        return nestedWork.promise;
      });
      bus.emit('a', 2);
      nestedWork.resolve();
      await nested;
      await bus.emitSerial('a', 3);
    });
    expect(seen).toEqual([1, 2, 3, 4]);
  });

  it('makes an "error" event count as handled even though the listener only runs after the commit', async () => {
    const { bus } = watchedBus();
    const listener = jest.fn();
    bus.on('error', listener, { afterCommit });
    await bus.transaction(() => bus.emitAsync('error', boom));
    expect(listener.mock.calls).toEqual([[boom]]);
  });

  it('delivers an event from a transport even if the surrounding transaction rolls back', async () => {
    let inbox;
    const transport = {
      open(busInbox) {
        inbox = busInbox;
        return { ready: async () => {} };
      },
    };
    const { bus } = watchedBus({ transport });
    const listener = jest.fn();
    bus.on('a', listener, { afterCommit });
    await rejection(
      bus.transaction(async () => {
        await inbox.broadcast({ name: 'a', args: [1], id: 'x', attempt: 1 });
        throw boom;
      }),
    );
    expect(listener.mock.calls).toEqual([[1]]);
  });
});
