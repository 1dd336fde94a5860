import { describe, expect, it, jest } from '@jest/globals';
import { deferred, rejection, throwing, turn, watchedBus } from '../support/helpers.js';

const boom = new Error('boom');
const afterCommit = true;

describe.each([false, true])('inside a transaction: %p', (inside) => {
  const run = (bus, work) => (inside ? bus.transaction(work) : work());
  const emitThree = (bus) =>
    run(bus, async () => {
      for (const n of [1, 2, 3]) await bus.emitAsync('job', n);
    });

  it.each([throwing(boom), () => turn().then(throwing(boom))])(
    'a veto stops the listeners after it, and uses none of their times (%#)',
    async (veto) => {
      const { bus } = watchedBus();
      const [before, after] = [jest.fn(), jest.fn()];
      bus.on('saving', before, { afterCommit });
      bus.on('saving', (id) => (id === 'fraud' ? veto() : undefined));
      bus.once('saving', after, { afterCommit });
      await run(bus, async () => {
        for (const id of ['fraud', 'good']) await bus.emitSerial('saving', id).catch(() => {});
      });
      expect([before.mock.calls.flat(), after.mock.calls]).toEqual([['fraud', 'good'], [['good']]]);
    },
  );

  it('a break in emitEach stops them too', async () => {
    const { bus } = watchedBus();
    const after = jest.fn();
    bus.on('a', () => 'enough');
    bus.on('a', after, { afterCommit });
    const [first] = await run(bus, () => [bus.emitEach('a').next().value]);
    expect([first, after.mock.calls]).toEqual(['enough', []]);
  });

  it("a group's filter is asked once for each event", async () => {
    const { bus } = watchedBus();
    const [known, done] = [new Set(), jest.fn()];
    bus.on('job', done, { group: 'g', filter: (n) => !known.has(n) && !!known.add(n) });
    bus.on('job', () => {}, { afterCommit });
    await emitThree(bus);
    expect(done.mock.calls.flat()).toEqual([1, 2, 3]);
  });

  it('a member that has used up its times is stood in for', async () => {
    const { bus } = watchedBus();
    const done = jest.fn();
    bus.once('job', done, { group: 'g', afterCommit });
    bus.on('job', done, { group: 'g', afterCommit });
    await emitThree(bus);
    expect(done.mock.calls.flat()).toEqual([1, 2, 3]);
  });
});

it('lets a member stand in for one that unsubscribed, but asks none twice', async () => {
  const { bus } = watchedBus();
  const [declines, gone, standIn] = [jest.fn(() => false), jest.fn(), jest.fn()];
  bus.on('job', gone, { group: 'g', filter: declines });
  const leave = bus.on('job', gone, { group: 'g', afterCommit });
  bus.on('job', standIn, { group: 'g' });
  await bus.transaction(() => bus.emitAsync('job', 1).then(() => leave()));
  expect([declines, gone, standIn].map(({ mock }) => mock.calls)).toEqual([[[1]], [], [[1]]]);
});

it("reports the failure of a held member's filter at the commit, and keeps its times", async () => {
  const { bus, failures } = watchedBus();
  bus.once('job', () => {}, { group: 'g', afterCommit, filter: throwing(boom) });
  const early = await bus.transaction(async () => [await bus.emitAsync('job'), failures.length]);
  expect([early, failures, bus.listenerCount()]).toMatchObject([[[], 0], [{ error: boom }], 1]);
});

it.each([
  ['commits', () => {}, [[1]]],
  ['rolls back', throwing(boom), []],
])('follows a transaction that %s before the turn has come', async (_, end, calls) => {
  const { bus } = watchedBus();
  const [slow, late] = [deferred(), jest.fn()];
  bus.on('a', () => slow.promise);
  bus.on('a', late, { afterCommit });
  let emitted;
  await bus.transaction(() => ((emitted = bus.emitSerial('a', 1)), end())).catch(() => {});
  slow.resolve();
  expect([await emitted, late.mock.calls]).toEqual([[undefined], calls]);
});

it('releases in the order of the emits, across nested transactions', async () => {
  const { bus } = watchedBus();
  const [seen, gate] = [[], deferred()];
  bus.on('a', (n) => void (n === 3 && bus.emit('a', 4)));
  bus.on('a', (n) => seen.push(n), { afterCommit });
  await bus.transaction(async () => {
    const nested = bus.transaction(() => (bus.emit('a', 1), gate.promise));
    bus.emit('a', 2);
    gate.resolve();
    await nested;
    await bus.emitSerial('a', 3);
  });
  expect(seen).toEqual([1, 2, 3, 4]);
});

it('counts a held call as hearing an error event', async () => {
  const { bus } = watchedBus();
  const heard = jest.fn();
  bus.on('error', heard, { afterCommit });
  await bus.transaction(() => bus.emitAsync('error', boom));
  expect(heard.mock.calls).toEqual([[boom]]);
});

it('does not hold what a transport brings into the context of a transaction', async () => {
  let inbox;
  const { bus } = watchedBus({
    transport: { open: (given) => ((inbox = given), { ready: async () => {} }) },
  });
  const heard = jest.fn();
  bus.on('a', heard, { afterCommit });
  const arrive = () => inbox.broadcast({ name: 'a', args: [1], id: 'x', attempt: 1 });
  await rejection(bus.transaction(() => arrive().then(throwing(boom))));
  expect(heard.mock.calls).toEqual([[1]]);
});
