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

const summary = (failures) =>
  failures.map(({ error, handler, event }) => [error.name, handler, event.name, event.args]);

describe('a call that is given up', () => {
  it('reaches onError with its event, and one warning names all such calls and the fixes', async () => {
    const { bus, failures } = watchedBus();
    bus.on(['a', 'b'], never);
    // The second emit of a name takes the short way.
    for (const args of [[1], [2], [3, 4]]) bus.emit('a', ...args);
    void bus.emitAsync('b', 5);
    await bus.close({ timeout: 5 });
    expect(summary(failures)).toEqual([
      ['BusClosedError', 'never', 'a', [1]],
      ['BusClosedError', 'never', 'a', [2]],
      ['BusClosedError', 'never', 'a', [3, 4]],
      ['BusClosedError', 'never', 'b', [5]],
    ]);
    expect(failures[0].error.message).toBe(
      `Shutdown went on after 5 ms without this call. ${MORE_TIME}`,
    );
    expect(logs.warn).toEqual([
      'Shutdown goes on after 5 ms without these listeners, which are still running: never on "a" ' +
        `(3 calls), never on "b". ${MORE_TIME} No time is enough for one that awaits close() ` +
        'itself: write "void app.close()" and return.',
    ]);
  });

  it('is a transaction, named after the first event that it holds', async () => {
    const { bus, failures } = watchedBus();
    void bus.transaction(() => (bus.emit('first', 1), bus.emit('second', 2), never()));
    await bus.close({ timeout: 5 });
    expect(summary(failures)).toEqual([['BusClosedError', 'transaction()', 'first', [1]]]);
  });

  it('still gives its caller its result, or onError its failure, if it ends after all', async () => {
    const [{ bus, failures }, awaited, floating] = [watchedBus(), deferred<string>(), deferred()];
    bus.on('awaited', () => awaited.promise);
    bus.on('floating', () => floating.promise);
    const results = bus.emitAsync('awaited');
    bus.emit('floating');
    await bus.close({ timeout: 5 });
    floating.reject(new RangeError());
    awaited.resolve('late');
    expect(await results).toEqual(['late']);
    expect(failures.map(({ error }) => error.name)).toEqual([
      'BusClosedError',
      'BusClosedError',
      'RangeError',
    ]);
  });

  it('is never made if it was still waiting for its turn, and is reported once', async () => {
    const [{ bus, failures }, job, started] = [watchedBus(), deferred(), []];
    bus.on('a', (n) => (started.push(n), job.promise), { concurrency: 1 });
    for (const n of [1, 2]) bus.emit('a', n);
    const third = rejection(bus.emitAsync('a', 3));
    await bus.close({ timeout: 5 });
    job.resolve();
    expect(await third).toBe(failures[2].error);
    expect([started, failures.map(({ event }) => event.payload)]).toEqual([[1], [1, 2, 3]]);
  });
});

describe('beside fresh traffic', () => {
  /** A bus whose `job` runs until the test ends it, and then emits the next of the ids that it got. */
  function withJobs() {
    const { bus, failures } = watchedBus();
    const jobs = new Map();
    bus.on('job', async function job([id, ...rest]) {
      jobs.set(id, deferred());
      await jobs.get(id).promise;
      if (rest.length > 0) bus.emit('job', rest);
    });
    const end = (id) => (jobs.get(id).resolve(), turn());
    return { bus, failures, end };
  }

  it('waits for whatever may follow from an older call, and then only for what does follow', async () => {
    const { bus, failures, end } = withJobs();
    bus.emit('job', ['old']);
    const waitsEnded = rejection(bus.waitFor('nothing'));
    const closed = bus.close({ timeout: Infinity });
    await turn();
    bus.emit('job', ['unclear', 'follow-up']);
    await end('old');
    bus.emit('job', ['fresh', 'its follow-up']);
    await end('unclear');
    expect(await isPending(waitsEnded)).toBe(true);
    await end('follow-up');
    // The first round is over without the fresh call, and the second waits for that.
    await waitsEnded;
    bus.emit('job', ['too late']);
    await end('fresh');
    expect(await isPending(closed)).toBe(true);
    await end('its follow-up');
    await closed;
    expect(summary(failures)).toEqual([['BusClosedError', 'job', 'job', [['too late']]]]);
    expect(failures[0].error.message).toMatch(/^Shutdown went on at its end without this call/);
    expect(logs.warn).toEqual([
      'The bus closes while these listeners are running: job on "job". Something went on ' +
        'emitting through the whole shutdown. Stop it in onModuleDestroy, or before close().',
    ]);
  });

  it('is not held by a fresh call that comes and goes', async () => {
    const { bus, failures, end } = withJobs();
    const closed = bus.close({ timeout: Infinity });
    bus.emit('job', ['first']);
    await turn();
    bus.emit('job', ['fresh']);
    await end('fresh');
    expect(await isPending(closed)).toBe(true);
    await end('first');
    await closed;
    expect([failures, logs.warn]).toEqual([[], []]);
  });
});

it('stops the transport, drains, ends waits and streams, drains again, and closes the transport', async () => {
  const [stopped, running, woken] = [deferred(), deferred(), deferred()];
  const { transport, steps } = fakeTransport({ stop: () => stopped.promise });
  const bus = new TypedEventBus({ transport });
  bus.on('running', () => running.promise.then(() => steps.push('listener')));
  bus.on('waiting', async () => {
    steps.push((await rejection(bus.waitFor('nothing'))).name);
    await woken.promise;
    steps.push('woken');
  });
  void collect(bus.iterate('nothing')).then(() => steps.push('stream'));
  void bus.waitFor('nothing').catch(() => bus.emit('waiting'));
  const closed = bus.close();
  await turn();
  // The transport may deliver until it has stopped.
  bus.emit('running');
  for (const step of [stopped, running, woken]) await turn().then(() => step.resolve());
  await closed;
  expect(steps.slice(2, 4)).toEqual(['stop', 'listener']);
  expect(steps.slice(4, 6).sort()).toEqual(['BusClosedError', 'stream']);
  expect(steps.slice(6)).toEqual(['woken', 'close']);
});

describe('a closed bus', () => {
  it('ends a wait and a stream at once, and stays closed through a second close', async () => {
    const bus = new TypedEventBus();
    for (const _ of [1, 2]) {
      await bus.close();
      await expect(bus.waitFor('a')).rejects.toBeInstanceOf(BusClosedError);
      expect(await collect(bus.iterate('a'))).toEqual([]);
    }
  });

  it('logs the first emit, and no other', async () => {
    const bus = new TypedEventBus();
    await Promise.all([bus.close(), bus.close()]);
    for (const name of ['late', 'later']) bus.emit(name);
    expect(logs.error).toEqual([
      '"late" was emitted after the bus closed, so none of its listeners heard it. Stop its source ' +
        'before or during shutdown. To start a closed testing module again, call ' +
        'createNestApplication().init(). Later emits are not logged.',
    ]);
  });

  it('has left a supplied emitter, also for what it retained', async () => {
    const emitter = new EventEmitter();
    const bus = new TypedEventBus({ emitter, retain: ['kept'] });
    bus.on('heard', () => {});
    expect(emitter.eventNames()).toEqual(['kept', 'heard']);
    await bus.close();
    expect(emitter.eventNames()).toEqual([]);
  });
});
