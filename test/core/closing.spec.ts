import { EventEmitter } from 'node:events';
import { describe, expect, it } from '@jest/globals';
import { BusClosedError, TypedEventBus } from 'nestjs-typed-events/core';
import { keptConsole } from '../support/console.js';
import {
  collect,
  deferred,
  isPending,
  never,
  rejection,
  turn,
  watchedBus,
} from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

const logs = keptConsole();

const MORE_TIME =
  'Make listeners finish sooner, or allow more time ("shutdownTimeout" and "shutdownDeadline").';

const summarize = (failures) =>
  failures.map(({ error, handler, event }) => ({
    error: error.name,
    handler,
    event: event.name,
    args: event.args,
  }));

describe('when close() times out', () => {
  async function closeWithFourStuckCalls() {
    const { bus, failures } = watchedBus();
    bus.on(['a', 'b'], never);
    // The second emit takes the fast path: a repeated name with a single argument.
    for (const args of [[1], [2], [3, 4]]) bus.emit('a', ...args);
    void bus.emitAsync('b', 5);
    await bus.close({ timeout: 5 });
    return failures;
  }

  it('onError gets a BusClosedError and the event for each unfinished listener call', async () => {
    const failures = await closeWithFourStuckCalls();
    expect(summarize(failures)).toEqual([
      { error: 'BusClosedError', handler: 'never', event: 'a', args: [1] },
      { error: 'BusClosedError', handler: 'never', event: 'a', args: [2] },
      { error: 'BusClosedError', handler: 'never', event: 'a', args: [3, 4] },
      { error: 'BusClosedError', handler: 'never', event: 'b', args: [5] },
    ]);
    expect(failures[0].error.message).toBe(
      `Shutdown went on after 5 ms without this call. ${MORE_TIME}`,
    );
  });

  it('the error says which of the unfinished calls never started', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', never, { concurrency: 1 });
    bus.emit('a', 'running');
    bus.emit('a', 'queued');
    await bus.close({ timeout: 5 });
    const neverStarted = failures.filter(({ error }) => error.message.includes('never started'));
    expect(failures).toHaveLength(2);
    expect(neverStarted.map(({ event }) => event.payload)).toEqual(['queued']);
  });

  it('a single warning lists all unfinished listener calls', async () => {
    await closeWithFourStuckCalls();
    expect(logs.warn).toEqual([
      'Shutdown goes on after 5 ms without these listeners, which are still running: never on "a" ' +
        `(3 calls), never on "b". ${MORE_TIME} No time is enough for one that awaits close() ` +
        'itself: write "void app.close()" and return.',
    ]);
  });

  it('onError is told about a transaction that is still open, with the first event emitted in the transaction', async () => {
    const { bus, failures } = watchedBus();
    void bus.transaction(() => {
      bus.emit('first', 1);
      bus.emit('second', 2);
      return never();
    });
    await bus.close({ timeout: 5 });
    expect(summarize(failures)).toEqual([
      { error: 'BusClosedError', handler: 'transaction()', event: 'first', args: [1] },
    ]);
  });

  it('emitAsync() still resolves with the result of a listener that finishes later', async () => {
    const { bus, failures } = watchedBus();
    const job = deferred<string>();
    bus.on('a', () => job.promise);
    const results = bus.emitAsync('a');
    await bus.close({ timeout: 5 });
    job.resolve('late');
    expect(await results).toEqual(['late']);
    expect(failures.map(({ error }) => error.name)).toEqual(['BusClosedError']);
  });

  it('onError still gets the error of a listener that rejects later', async () => {
    const { bus, failures } = watchedBus();
    const job = deferred();
    bus.on('a', () => job.promise);
    bus.emit('a');
    await bus.close({ timeout: 5 });
    job.reject(new RangeError());
    await turn();
    expect(failures.map(({ error }) => error.name)).toEqual(['BusClosedError', 'RangeError']);
  });

  it('each call still queued by the concurrency option is reported as failed once and never starts', async () => {
    const { bus, failures } = watchedBus();
    const job = deferred();
    const started = [];
    function listener(n) {
      started.push(n);
      return job.promise;
    }
    bus.on('a', listener, { concurrency: 1 });
    for (const n of [1, 2]) bus.emit('a', n);
    const thirdError = rejection(bus.emitAsync('a', 3));
    await bus.close({ timeout: 5 });
    job.resolve();
    expect(await thirdError).toBe(failures[2].error);
    // Give the queue a chance to start the next call in the freed slot.
    await turn();
    expect(started).toEqual([1]);
    expect(failures.map(({ event }) => event.payload)).toEqual([1, 2, 3]);
  });
});

describe('close() while new events keep arriving', () => {
  /**
   * The payload of "job" is a list of ids. The listener runs until the test calls `finish` with the
   * first id, and then emits the remaining ids as a follow-up event.
   */
  function busWithJobs() {
    const { bus, failures } = watchedBus();
    const jobs = new Map();
    bus.on('job', async function job([id, ...rest]) {
      jobs.set(id, deferred());
      await jobs.get(id).promise;
      if (rest.length > 0) bus.emit('job', rest);
    });
    async function finish(id) {
      jobs.get(id).resolve();
      await turn();
    }
    return { bus, failures, finish };
  }

  it('waits for running listeners and their follow-up events, but not for unrelated events', async () => {
    const { bus, failures, finish } = busWithJobs();
    bus.emit('job', ['before close']);
    // close() drains twice, and rejects pending waits between the two rounds.
    const firstRoundEnded = rejection(bus.waitFor('nothing'));
    const closed = bus.close({ timeout: Infinity });
    await turn();

    // A call from before close() is not traced, so any emit during that call may be a follow-up.
    bus.emit('job', ['ambiguous', 'follow-up of ambiguous']);
    await finish('before close');
    bus.emit('job', ['unrelated', 'follow-up of unrelated']);
    await finish('ambiguous');
    expect(await isPending(firstRoundEnded)).toBe(true);
    await finish('follow-up of ambiguous');
    // The first round ends while "unrelated" is still running. The second round waits for that job.
    await firstRoundEnded;

    bus.emit('job', ['too late']);
    await finish('unrelated');
    expect(await isPending(closed)).toBe(true);
    await finish('follow-up of unrelated');
    await closed;
    expect(summarize(failures)).toEqual([
      { error: 'BusClosedError', handler: 'job', event: 'job', args: [['too late']] },
    ]);
    expect(failures[0].error.message).toMatch(/^Shutdown went on at its end without this call/);
    expect(logs.warn).toEqual([
      'The bus closes while these listeners are running: job on "job". Something went on ' +
        'emitting through the whole shutdown. Stop it in onModuleDestroy, or before close().',
    ]);
  });

  it('keeps waiting for an earlier listener call when an unrelated later call finishes', async () => {
    const { bus, failures, finish } = busWithJobs();
    const closed = bus.close({ timeout: Infinity });
    bus.emit('job', ['earlier']);
    await turn();
    bus.emit('job', ['unrelated']);
    await finish('unrelated');
    expect(await isPending(closed)).toBe(true);
    await finish('earlier');
    await closed;
    expect(failures).toEqual([]);
    expect(logs.warn).toEqual([]);
  });
});

it('close() stops the transport, waits for listeners, ends pending waits, waits for listeners again, then closes the transport', async () => {
  const transportStop = deferred();
  const runningListener = deferred();
  const lateListener = deferred();
  const { transport, steps } = fakeTransport({ stop: () => transportStop.promise });
  const bus = new TypedEventBus({ transport });
  bus.on('running', () => runningListener.promise.then(() => steps.push('listener finished')));
  bus.on('late', async () => {
    const error = await rejection(bus.waitFor('nothing'));
    steps.push(error.name);
    await lateListener.promise;
    steps.push('late listener finished');
  });
  void collect(bus.iterate('nothing')).then(() => steps.push('stream ended'));
  // Ending this wait starts a listener that only the second drain can wait for.
  void bus.waitFor('nothing').catch(() => bus.emit('late'));
  const closed = bus.close();
  await turn();
  // A transport may deliver events until stop() has resolved.
  bus.emit('running');
  for (const step of [transportStop, runningListener, lateListener]) {
    await turn();
    step.resolve();
  }
  await closed;
  // The first two steps belong to the transport's startup.
  expect(steps.slice(2, 4)).toEqual(['stop', 'listener finished']);
  expect(steps.slice(4, 6).sort()).toEqual(['BusClosedError', 'stream ended']);
  expect(steps.slice(6)).toEqual(['late listener finished', 'close']);
});

describe.each([
  ['one close()', 1],
  ['a repeated close()', 2],
])('a bus after %s', (_, closeCount) => {
  async function closedBus() {
    const bus = new TypedEventBus();
    for (let n = 0; n < closeCount; n++) await bus.close();
    return bus;
  }

  it('waitFor() rejects with a BusClosedError', async () => {
    const bus = await closedBus();
    await expect(bus.waitFor('a')).rejects.toBeInstanceOf(BusClosedError);
  });

  it('iterate() ends without yielding', async () => {
    const bus = await closedBus();
    expect(await collect(bus.iterate('a'))).toEqual([]);
  });
});

describe('a closed bus', () => {
  it('logs an error for the first emit() only', async () => {
    const bus = new TypedEventBus();
    await Promise.all([bus.close(), bus.close()]);
    for (const name of ['late', 'later']) bus.emit(name);
    expect(logs.error).toEqual([
      '"late" was emitted after the bus closed, so none of its listeners heard it. Stop its source ' +
        'before or during shutdown. To start a closed testing module again, call ' +
        'createNestApplication().init(). Later emits are not logged.',
    ]);
  });

  it('leaves no listener on a supplied emitter, even for retained events', async () => {
    const emitter = new EventEmitter();
    const bus = new TypedEventBus({ emitter, retain: ['kept'] });
    bus.on('heard', () => {});
    expect(emitter.eventNames()).toEqual(['kept', 'heard']);
    await bus.close();
    expect(emitter.eventNames()).toEqual([]);
  });
});
