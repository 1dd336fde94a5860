import { AsyncLocalStorage } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import { BufferOverflowError, TypedEventBus } from 'nestjs-typed-events/core';
import { z } from 'zod';
import { EMPTY } from 'rxjs';
import {
  deferred,
  never,
  range,
  rejection,
  throwing,
  turn,
  watchedBus,
} from '../support/helpers.js';

const boom = new Error('boom');

function logging(options = {}) {
  const { bus, failures } = watchedBus(options);
  const seen = [];
  bus.on('a', (value) => void seen.push(value));
  const rolledBack = (work) =>
    rejection(
      bus.transaction(async () => {
        await work();
        throw boom;
      }),
    );
  return { bus, failures, seen, rolledBack };
}

describe.each(['emit', 'publish'])('%s', (method) => {
  it('is held from everything until the commit, and then released in order', async () => {
    const emitter = new EventEmitter();
    const { bus, seen } = logging({ emitter, retain: 'a' });
    emitter.on('a', (value) => seen.push(`emitter ${value}`));
    bus.observe('a').subscribe((value) => seen.push(`stream ${value}`));
    const result = await bus.transaction(async () => {
      await bus[method]('a', 1);
      await bus[method]('a', 2);
      await expect(bus.waitFor('a', { timeout: 1 })).rejects.toThrow(
        'holds such an event until it commits',
      );
      return [...seen];
    });
    expect([result, seen]).toEqual([[], ['stream 1', 1, 'emitter 1', 'stream 2', 2, 'emitter 2']]);
    expect(await bus.waitFor('a')).toBe(2);
  });

  it('is dropped at a rollback, and validated once, at the call', async () => {
    const { bus, seen, rolledBack } = logging({
      schemas: { a: z.number().transform((n) => n * 2) },
    });
    expect(await rolledBack(() => bus[method]('a', 1))).toBe(boom);
    await expect(bus.transaction(() => bus[method]('a', 'one'))).rejects.toThrow(
      'fails its schema',
    );
    await bus.transaction(() => bus[method]('a', 2));
    expect(seen).toEqual([4]);
  });
});

it('says whether anything listens, and copies what is published at the call', async () => {
  const { bus, seen } = logging();
  bus.waitFor('waited');
  const payload = { n: 1 };
  const listened = await bus.transaction(async () => {
    await bus.publish('a', payload);
    payload.n = 2;
    return ['waited', 'unheard'].map((name) => bus.emit(name));
  });
  expect([listened, seen]).toEqual([[true, false], [{ n: 1 }]]);
});

it.each([
  ['emitAsync', (bus) => bus.emitAsync('a', 'now')],
  ['emitSerial', (bus) => bus.emitSerial('a', 'now')],
  ['emitEach', (bus) => [...bus.emitEach('a', 'now')]],
  ['a direct emit', (_, emitter) => emitter.emit('a', 'now')],
])('runs %s at once, but for afterCommit listeners, whose failure is reported', async (_, emit) => {
  const emitter = new EventEmitter();
  const { bus, seen, failures, rolledBack } = logging({ emitter });
  const stop = bus.on(
    'a',
    () => {
      seen.push('later');
      throw boom;
    },
    { afterCommit: true },
  );
  await rolledBack(() => emit(bus, emitter));
  await bus.transaction(async () => (await emit(bus, emitter), seen.push('commit')));
  await bus.transaction(async () => (await emit(bus, emitter), stop()));
  expect([seen, failures.map(({ error }) => error)]).toEqual([
    ['now', 'now', 'commit', 'later', 'now'],
    [boom],
  ]);
});

it('gives afterCommit no say outside a transaction, and a mixed group each event once', async () => {
  const bus = new TypedEventBus();
  const listener = jest.fn((n) => n);
  for (const afterCommit of [true, false]) bus.on('a', listener, { afterCommit, group: 'g' });
  expect([await bus.emitAsync('a', 1), await bus.emitAsync('a', 2)]).toEqual([[1], [2]]);
  await bus.transaction(() => Promise.all([3, 4].map((n) => bus.emitAsync('a', n))));
  expect(listener.mock.calls.flat()).toEqual([1, 2, 4, 3]);
});

it('releases in the context of its caller, and does not wait for handlers', async () => {
  const [bus, context] = [new TypedEventBus(), new AsyncLocalStorage()];
  const seen = [];
  bus.on('a', () => (seen.push(context.getStore()), never()));
  const save = () => context.run('database', () => Promise.all([bus.emit('a'), bus.publish('a')]));
  await context.run('request', () => bus.transaction(save));
  expect(seen).toEqual(['request', 'request']);
  context.disable();
});

it('waits for the transport, and reports what fails after the commit', async () => {
  const [stored, emitter] = [deferred(), new EventEmitter().on('a', throwing(boom))];
  const connection = { ready: async () => {}, publish: () => stored.promise };
  const { bus, failures, seen } = logging({ emitter, transport: { open: () => connection } });
  const committed = bus.transaction(() => [
    bus.emit('a', 1),
    bus.publish('b', 2),
    bus.emit('a', 3),
  ]);
  expect(await Promise.race([committed, turn()])).toBeUndefined();
  stored.reject(new Error('away'));
  await committed;
  expect([seen, failures.map(({ error, event }) => [error.message, event.payload])]).toEqual([
    [1, 3],
    [
      ['boom', 1],
      ['boom', 3],
      ['away', 2],
    ],
  ]);
});

it('releases an independent one at its own end, follow-ups too', async () => {
  const { bus, seen, rolledBack } = logging();
  bus.on('audit', () => turn().then(() => bus.emit('a', 'follow-up')));
  await rolledBack(async () => {
    bus.emit('a', 'outer');
    await bus.transaction(() => bus.emit('audit'), { independent: true });
    await bus.idle();
  });
  expect(seen).toEqual(['follow-up']);
});

it('holds nothing once it has ended, and gives a late nested one its own fate', async () => {
  const { bus, seen, rolledBack } = logging();
  const [gate, late] = [deferred(), []];
  const leave = (fate) => () => {
    late.push(gate.promise.then(() => bus.emit('a', `timer of ${fate}`)));
    late.push(bus.transaction(() => (bus.emit('a', `nested in ${fate}`), gate.promise)));
  };
  await bus.transaction(leave('committed'));
  await rolledBack(leave('rolled back'));
  gate.resolve();
  await Promise.all(late);
  expect(seen.sort()).toEqual([
    'nested in committed',
    'timer of committed',
    'timer of rolled back',
  ]);
});

it('holds at most 100,000 events, those of nested ones included', async () => {
  const { bus, seen, rolledBack } = logging();
  await bus.transaction(async () => {
    await rolledBack(() => bus.emit('a'));
    for (let n = 0; n < 100_000; n++) bus.emit('a');
    await expect(bus.transaction(() => bus.emit('a'))).rejects.toBeInstanceOf(BufferOverflowError);
  });
  expect(seen.length).toBe(100_000);
});

it('is waited for by close if it holds anything, and never by idle', async () => {
  const { bus, seen } = logging();
  const gate = deferred();
  bus.on('slow', () => turn().then(() => seen.push('handled')));
  bus.transaction(never);
  bus.transaction(() => bus.transaction(() => bus.emit('slow')).then(() => gate.promise));
  await bus.idle();
  turn()
    .then(turn)
    .then(() => gate.resolve());
  await bus.close({ timeout: Infinity });
  expect(seen).toEqual(['handled']);
});

it.each([
  ['commits', (work) => work()],
  ['rolls back', (work) => (work(), Promise.reject(boom))],
])('gives the outer one what code of a nested one emits after that %s', async (_, end) => {
  const { bus, seen, rolledBack } = logging();
  await rolledBack(async () => {
    let late;
    const work = () => void (late = turn().then(() => bus.transaction(() => bus.emit('a'))));
    await bus.transaction(() => end(work)).catch(() => {});
    await late;
  });
  expect(seen).toEqual([]);
});

it('says, at its bound, how to get by', async () => {
  const { bus } = logging();
  const overflow = bus.transaction(() => range(100_001).forEach(() => bus.emit('row')));
  await expect(overflow).rejects.toThrow(
    'Cannot hold "row": the transaction already holds 100000 events. Split the work into several ' +
      'transactions, or emit one event for many rows.',
  );
});

it('tells a wait that times out if its own transaction, or one around that, holds the event', async () => {
  const { bus } = logging();
  const timeout = async (name) => (await rejection(bus.waitFor(name, { timeout: 0 }))).message;
  await bus.transaction(async () => {
    for (const name of ['a', 'b']) bus.emit(name);
    expect(await bus.transaction(() => timeout('a'))).toBe(
      'Timed out after 0 ms waiting for "a". The transaction that this wait is in holds such an ' +
        'event until it commits. Wait after transaction() has resolved, or use emitAsync(), which ' +
        'runs at once.',
    );
    expect(await timeout('c')).toBe('Timed out after 0 ms waiting for "c".');
  });
});

it('names the emit whose release fails after the commit, and releases the rest', async () => {
  const { bus, failures, seen } = logging();
  await bus.transaction(() => [bus.emit('error', boom), bus.emit('a', 1)]);
  expect(failures).toMatchObject([{ error: boom, handler: 'emit()', event: { name: 'error' } }]);
  expect(seen).toEqual([1]);
});

it('takes for an Observable only what has both subscribe and pipe', async () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  for (const result of [{ subscribe() {} }, { pipe() {} }, null, 1])
    expect(await new TypedEventBus().transaction(() => result)).toBe(result);
  expect(warn).not.toHaveBeenCalled();
  warn.mockRestore();
});

it('says what it needs where there is no AsyncLocalStorage, which withoutTransaction does not need', async () => {
  const { bus } = logging();
  const builtIn = jest.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined);
  const [refused, outside] = [rejection(bus.transaction(turn)), bus.withoutTransaction(() => 1)];
  builtIn.mockRestore();
  expect(outside).toBe(1);
  expect((await refused).message).toMatch(/needs AsyncLocalStorage.*Node 20.16.*after the commit/);
});

it('logs holding, release and drop', async () => {
  const lines = [];
  const { bus, rolledBack } = logging({ debug: (line) => lines.push(line) });
  await bus.transaction(() => bus.emit('a'));
  await rolledBack(() => bus.publish('a'));
  expect(lines.slice(1)).toEqual(
    ['hold', 'release', 'emit', 'hold', 'drop'].map((verb) => `${verb} "a"`),
  );
});

it('turns on no AsyncLocalStorage until it is called, and refuses bad arguments', async () => {
  const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
  const { bus } = logging();
  await Promise.all([bus.emit('a'), bus.emitAsync('a'), bus.publish('a')]);
  await expect(bus.transaction(turn() as any)).rejects.toThrow(
    '"work" of transaction() must be a function',
  );
  await expect(bus.transaction(turn, { nested: true } as any)).rejects.toThrow(
    'no option "nested"',
  );
  expect(run).not.toHaveBeenCalled();
  await bus.transaction(turn);
  expect(run).toHaveBeenCalled();
  run.mockRestore();
});

it('keeps its AsyncLocalStorage on only while a transaction is open', async () => {
  const disable = jest.spyOn(AsyncLocalStorage.prototype, 'disable');
  const { bus, seen, rolledBack } = logging();
  for (const round of [1, 2]) {
    const gate = deferred();
    const slow = bus.transaction(() => gate.promise.then(() => bus.emit('a')));
    await rolledBack(() => bus.emit('b'));
    expect(disable).toHaveBeenCalledTimes(round - 1);
    gate.resolve();
    await slow;
    expect([seen.length, disable.mock.calls.length]).toEqual([round, round]);
  }
  disable.mockRestore();
});

it('holds what a lazy thenable emits, whose work starts at its then', async () => {
  const { bus, seen } = logging();
  const builder = { then: (_, reject) => turn().then(() => reject(bus.emit('a', 1) && boom)) };
  await expect(bus.transaction(() => builder)).rejects.toBe(boom);
  expect(seen).toEqual([]);
});

it('runs withoutTransaction outside all of them, for as long as that work lasts', async () => {
  const { bus, seen, rolledBack } = logging();
  expect(bus.withoutTransaction(() => 'plain')).toBe('plain');
  await rolledBack(() =>
    bus.transaction(async () => {
      await bus.withoutTransaction(async () => {
        bus.emit('a', 'now');
        await turn();
        await bus.publish('a', 'later');
        await bus.transaction(() => bus.emit('a', 'its own'));
      });
      bus.emit('a', 'dropped');
    }),
  );
  expect(seen).toEqual(['now', 'later', 'its own']);
  expect(() => bus.withoutTransaction(undefined)).toThrow('"work" of withoutTransaction()');
});

it.each(['emit', 'emitAsync', 'publish'])(
  'delivers a %s that comes after the rollback, and warns once for its name',
  async (method) => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const { bus, seen, rolledBack } = logging();
    const late = [];
    const emitLater = (n) => void late.push(turn().then(() => bus[method]('a', n)));
    await bus.transaction(() => emitLater('committed'));
    await rolledBack(() => bus.withoutTransaction(() => emitLater('outside')));
    await Promise.all(late);
    expect(warn).not.toHaveBeenCalled();
    await rolledBack(() => bus.transaction(() => [1, 2].forEach(emitLater)));
    await Promise.all(late);
    await bus.close();
    expect(seen).toEqual(['committed', 'outside', 1, 2]);
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/^"a".*withoutTransaction/)]]);
    warn.mockRestore();
  },
);

it('warns once of work that returns an Observable, at once or not', async () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  for (const work of [() => EMPTY, async () => EMPTY]) {
    const { bus } = logging();
    for (const _ of [1, 2]) expect(await bus.transaction(work)).toBe(EMPTY);
  }
  expect(warn.mock.calls).toEqual([1, 2].map(() => [expect.stringContaining('lastValueFrom')]));
  warn.mockRestore();
});
