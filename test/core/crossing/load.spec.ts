// Drives one listener with seeded traffic on a fake clock, and counts events in and out.
// For a longer run: CROSSING_SEED=7 CROSSING_RUNS=2000 npm run jest -- test/core/crossing/load
import { setTimeout as realDelay } from 'node:timers/promises';
import { expect, it } from '@jest/globals';
import FakeTimers from '@sinonjs/fake-timers';
import fc from 'fast-check';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { keptConsole } from '../../support/console.js';
import { range, work } from '../../support/helpers.js';

const seed = Number(process.env.CROSSING_SEED ?? 20_262);
const numRuns = Number(process.env.CROSSING_RUNS ?? 100);
const STEADY_EVENTS = 120;
const RETRY_DELAY = 20;

keptConsole();
const oneOf = fc.constantFrom;

const scenario = fc.record({
  batch: oneOf(undefined, undefined, { size: 10, wait: 20 }, { size: 100, wait: 50 }),
  keys: oneOf(undefined, 1, 5),
  concurrency: oneOf(undefined, 1, 4),
  attempts: oneOf(1, 1, 3),
  maxQueued: oneOf(5, 50, 400),
  /** The maximum duration of an attempt, in ms. Attempts take 50% to 100% of this value. */
  duration: fc.integer({ min: 50, max: 500 }),
  failureRate: oneOf(0, 0.1, 0.6),
  /** The arrival rate, as a share of the listener's capacity. */
  load: oneOf(0.3, 0.9, 3),
  /** The size of the single traffic burst, as a multiple of `maxQueued`. */
  burst: oneOf(0, 0.5, 3),
  source: oneOf('emit', 'await emitAsync', 'publish', 'transaction'),
  ending: oneOf('idle', 'close', 'close that gives up'),
  dice: fc.infiniteStream(fc.noBias(fc.nat(99))),
});

/** The worst-case processing time per event for one key, in ms. */
function costPerEvent({ batch, concurrency = 1, attempts, duration }) {
  const call = attempts * (duration + RETRY_DELAY);
  return (call + (batch?.wait ?? 0)) / concurrency / (batch?.size ?? 1);
}

function listenerOptions({ batch, keys, concurrency, attempts, maxQueued }) {
  return {
    batch,
    key: keys && ((id) => id % keys),
    concurrency: (concurrency ?? batch ?? keys) ? concurrency : 1,
    retry: attempts > 1 ? { attempts, delay: () => RETRY_DELAY } : undefined,
    maxQueued,
  };
}

async function play(plan, clock) {
  const { duration, failureRate, load, burst, maxQueued, source, ending, dice } = plan;
  const outcomes = { sent: 0, handled: [], failed: [], overflowed: [], givenUp: [] };
  const report = (error, ids) => {
    const lists = { BufferOverflowError: outcomes.overflowed, BusClosedError: outcomes.givenUp };
    (lists[error.name] ?? outcomes.failed).push(...ids);
  };
  const bus = new TypedEventBus<any>({
    onError(error, { event, events = [event] }) {
      const ids = events.map(({ payload }) => payload);
      report(error, ids);
    },
  });
  const random = () => dice.next().value / 100;
  const listener = async (ids) => {
    await work(Math.ceil((duration * (1 + random())) / 2));
    if (random() < failureRate) throw new Error('failed');
    outcomes.handled.push(...[ids].flat());
  };
  bus.on('job', listener, listenerOptions(plan));

  async function send(count: number) {
    const ids = range(count).map(() => outcomes.sent++);
    const emitAll = () => ids.forEach((id) => bus.emit('job', id));
    if (source === 'emit') emitAll();
    if (source === 'transaction') await bus.transaction(emitAll);
    if (source === 'publish') await Promise.all(ids.map((id) => bus.publish('job', id)));
    if (source !== 'await emitAsync') return;
    // Each event simulates a separate request that awaits emitAsync().
    for (const id of ids) bus.emitAsync('job', id).catch((error) => report(error, [id]));
  }

  const gap = costPerEvent(plan) / load;
  for (const n of range(STEADY_EVENTS)) {
    await send(n === STEADY_EVENTS / 2 ? 1 + Math.floor(burst * maxQueued) : 1);
    await clock.tickAsync(Math.round((n + 1) * gap) - Math.round(n * gap));
  }

  // No call can finish while the fake clock is stopped, so close() times out on every call.
  if (ending === 'close that gives up') {
    await bus.close({ timeout: 1 });
    return outcomes;
  }
  let isOver = false;
  void bus[ending]().then(() => (isOver = true));
  while (!isOver) {
    await clock.runAllAsync();
    // During shutdown, a batch or a retry waits for one real event loop turn.
    if (!isOver) await realDelay(1);
  }
  return outcomes;
}

/**
 * Whether the listener outpaces the traffic, and maxQueued fits the burst plus two calls per slot.
 */
function fitsCapacity(plan) {
  const { load, burst, maxQueued, batch, concurrency = 1 } = plan;
  const oneRound = concurrency * (batch?.size ?? 1);
  return load < 1 && burst * maxQueued + 2 * oneRound <= maxQueued;
}

it(
  "under random load, each event is handled or reported to onError exactly once, and is dropped only when the listener's queue is full",
  async () => {
    const seen = { fitting: 0, overflowing: 0, givenUp: 0 };
    const property = fc.asyncProperty(scenario, async (plan) => {
      const clock = FakeTimers.install({ toFake: ['setTimeout', 'clearTimeout'], loopLimit: 1e6 });
      const outcomes = await play(plan, clock).finally(() => clock.uninstall());
      const { sent, handled, failed, overflowed, givenUp } = outcomes;

      const accounted = [...handled, ...failed, ...overflowed, ...givenUp];
      expect(accounted.sort((a, b) => a - b)).toEqual(range(sent));
      if (plan.ending !== 'close that gives up') expect(givenUp).toEqual([]);
      if (plan.failureRate === 0) expect(failed).toEqual([]);
      const hasBackpressure = plan.batch && plan.source === 'await emitAsync';
      if (fitsCapacity(plan) || hasBackpressure) expect(overflowed).toEqual([]);

      if (fitsCapacity(plan)) seen.fitting++;
      if (overflowed.length > 0) seen.overflowing++;
      if (givenUp.length > 0) seen.givenUp++;
    });
    await fc.assert(property, { seed, numRuns, includeErrorInReport: true });
    expect(Math.min(...Object.values(seen))).toBeGreaterThan(numRuns / 20);
  },
  30_000 + numRuns * 300,
);
