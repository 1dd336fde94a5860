import { AsyncLocalStorage } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { BufferOverflowError, TypedEventBus } from 'nestjs-typed-events/core';
import { z } from 'zod';
import { EMPTY } from 'rxjs';
import {
  deferred,
  isPending,
  never,
  range,
  rejection,
  throwing,
  turn,
  watchedBus,
} from '../support/helpers.js';

const boom = new Error('boom');

afterEach(() => void jest.restoreAllMocks());

/**
 * A bus that records the payloads of "a" in `seen`. `rolledBack` runs work in a transaction that
 * then fails.
 */
function recordingBus(options = {}) {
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

describe.each(['emit', 'publish'])('%s() inside transaction()', (method) => {
  it('delivers nothing to listeners, streams, waitFor() or the emitter until the commit, then delivers the events in order', async () => {
    const emitter = new EventEmitter();
    const { bus, seen } = recordingBus({ emitter, retain: 'a' });
    emitter.on('a', (value) => seen.push(`emitter ${value}`));
    bus.observe('a').subscribe((value) => seen.push(`stream ${value}`));
    const seenBeforeCommit = await bus.transaction(async () => {
      await bus[method]('a', 1);
      await bus[method]('a', 2);
      await expect(bus.waitFor('a', { timeout: 1 })).rejects.toThrow(
        'holds such an event until it commits',
      );
      return [...seen];
    });
    expect(seenBeforeCommit).toEqual([]);
    expect(seen).toEqual(['stream 1', 1, 'emitter 1', 'stream 2', 2, 'emitter 2']);
    expect(await bus.waitFor('a')).toBe(2);
  });

  it('drops the event on rollback', async () => {
    const { bus, seen, rolledBack } = recordingBus();
    expect(await rolledBack(() => bus[method]('a', 1))).toBe(boom);
    await bus.idle();
    expect(seen).toEqual([]);
  });

  it('validates the payload at the call, and not again at the commit', async () => {
    const { bus, seen } = recordingBus({ schemas: { a: z.number().transform((n) => n * 2) } });
    await expect(bus.transaction(() => bus[method]('a', 'one'))).rejects.toThrow(
      'fails its schema',
    );
    await bus.transaction(() => bus[method]('a', 2));
    expect(seen).toEqual([4]);
  });
});

it('emit() inside transaction() returns whether the event has listeners', async () => {
  const { bus } = recordingBus();
  bus.waitFor('waited');
  await bus.transaction(() => {
    expect(bus.emit('waited')).toBe(true);
    expect(bus.emit('unheard')).toBe(false);
  });
});

it('publish() inside transaction() copies the payload at the call', async () => {
  const { bus, seen } = recordingBus();
  const payload = { n: 1 };
  await bus.transaction(async () => {
    await bus.publish('a', payload);
    payload.n = 2;
  });
  expect(seen).toEqual([{ n: 1 }]);
});

describe.each([
  ['emitAsync()', (bus) => bus.emitAsync('a', 'now')],
  ['emitSerial()', (bus) => bus.emitSerial('a', 'now')],
  ['emitEach()', (bus) => [...bus.emitEach('a', 'now')]],
  ['emit() of a supplied emitter', (_, emitter) => emitter.emit('a', 'now')],
])('%s inside transaction()', (_, emitOn) => {
  function withFailingAfterCommitListener() {
    const emitter = new EventEmitter();
    const { bus, seen, failures, rolledBack } = recordingBus({ emitter });
    const listener = () => {
      seen.push('later');
      throw boom;
    };
    const unsubscribe = bus.on('a', listener, { afterCommit: true });
    return { bus, seen, failures, rolledBack, unsubscribe, emit: () => emitOn(bus, emitter) };
  }

  it('calls plain listeners at once and afterCommit listeners after the commit', async () => {
    const { bus, seen, emit } = withFailingAfterCommitListener();
    await bus.transaction(async () => {
      await emit();
      seen.push('commit');
    });
    expect(seen).toEqual(['now', 'commit', 'later']);
  });

  it("reports an afterCommit listener's failure to onError", async () => {
    const { bus, failures, emit } = withFailingAfterCommitListener();
    await bus.transaction(emit);
    expect(failures.map(({ error }) => error)).toEqual([boom]);
  });

  it('skips afterCommit listeners on rollback', async () => {
    const { seen, failures, rolledBack, emit } = withFailingAfterCommitListener();
    await rolledBack(emit);
    expect(seen).toEqual(['now']);
    expect(failures).toEqual([]);
  });

  it('skips an afterCommit listener that unsubscribes before the commit', async () => {
    const { bus, seen, failures, unsubscribe, emit } = withFailingAfterCommitListener();
    await bus.transaction(async () => {
      await emit();
      unsubscribe();
    });
    expect(seen).toEqual(['now']);
    expect(failures).toEqual([]);
  });
});

describe('a group with one afterCommit member and one plain member', () => {
  function mixedGroup() {
    const bus = new TypedEventBus();
    const calls = [];
    const member = (name) => (n) => {
      calls.push(`${name} got ${n}`);
      return n;
    };
    bus.on('a', member('afterCommit'), { afterCommit: true, group: 'g' });
    bus.on('a', member('plain'), { afterCommit: false, group: 'g' });
    return { bus, calls };
  }

  it('emitAsync() outside a transaction resolves with the result of whichever member receives the event', async () => {
    const { bus, calls } = mixedGroup();
    expect(await bus.emitAsync('a', 1)).toEqual([1]);
    expect(await bus.emitAsync('a', 2)).toEqual([2]);
    expect(calls).toEqual(['afterCommit got 1', 'plain got 2']);
  });

  it('delivers each event of a transaction to exactly one member', async () => {
    const { bus, calls } = mixedGroup();
    await bus.transaction(() => Promise.all([3, 4].map((n) => bus.emitAsync('a', n))));
    expect(calls).toEqual(['plain got 4', 'afterCommit got 3']);
  });
});

it("transaction() runs listeners of committed events in the caller's async context", async () => {
  const bus = new TypedEventBus();
  const context = new AsyncLocalStorage();
  const seen = [];
  bus.on('a', () => seen.push(context.getStore()));
  const save = () => context.run('database', () => Promise.all([bus.emit('a'), bus.publish('a')]));
  await context.run('request', () => bus.transaction(save));
  context.disable();
  expect(seen).toEqual(['request', 'request']);
});

it('transaction() resolves without waiting for listeners to finish', async () => {
  const bus = new TypedEventBus();
  const listener = jest.fn(never);
  bus.on('a', listener);
  await bus.transaction(() => Promise.all([bus.emit('a'), bus.publish('a')]));
  expect(listener).toHaveBeenCalledTimes(2);
});

it('transaction() waits for the transport, and resolves even if delivery fails after the commit', async () => {
  const stored = deferred();
  const emitter = new EventEmitter().on('a', throwing(boom));
  const connection = { ready: async () => {}, publish: () => stored.promise };
  const { bus, failures, seen } = recordingBus({ emitter, transport: { open: () => connection } });
  const committed = bus.transaction(() => [
    bus.emit('a', 1),
    bus.publish('b', 2),
    bus.emit('a', 3),
  ]);
  expect(await isPending(committed)).toBe(true);
  stored.reject(new Error('away'));
  await committed;
  expect(seen).toEqual([1, 3]);
  expect(failures).toMatchObject([
    { error: { message: 'boom' }, event: { payload: 1 } },
    { error: { message: 'boom' }, event: { payload: 3 } },
    { error: { message: 'away' }, event: { payload: 2 } },
  ]);
});

it('an independent transaction delivers events and follow-up events despite an outer rollback', async () => {
  const { bus, seen, rolledBack } = recordingBus();
  bus.on('audit', () => turn().then(() => bus.emit('a', 'follow-up')));
  await rolledBack(async () => {
    bus.emit('a', 'outer');
    await bus.transaction(() => bus.emit('audit'), { independent: true });
    await bus.idle();
  });
  expect(seen).toEqual(['follow-up']);
});

it.each([
  ['commits', 'committed', ['late emit', 'nested emit']],
  ['rolls back', 'rolled back', ['late emit']],
])(
  'after transaction() %s, emit() from leftover background work is delivered, and a still-open nested transaction ends the same way as the outer transaction',
  async (_, outcome, expected) => {
    jest.spyOn(console, 'warn').mockImplementation(() => {});
    const { bus, seen, rolledBack } = recordingBus();
    const outerEnded = deferred();
    const late = [];
    const startBackgroundWork = () => {
      late.push(outerEnded.promise.then(() => bus.emit('a', 'late emit')));
      late.push(
        bus.transaction(() => {
          bus.emit('a', 'nested emit');
          return outerEnded.promise;
        }),
      );
    };
    if (outcome === 'committed') await bus.transaction(startBackgroundWork);
    else await rolledBack(startBackgroundWork);
    outerEnded.resolve();
    await Promise.all(late);
    expect(seen.sort()).toEqual(expected);
  },
);

it('transaction() buffers at most 100,000 events, including those of nested transactions', async () => {
  const { bus, seen, rolledBack } = recordingBus();
  await bus.transaction(async () => {
    await rolledBack(() => bus.emit('a'));
    for (let n = 0; n < 100_000; n++) bus.emit('a');
    await expect(bus.transaction(() => bus.emit('a'))).rejects.toBeInstanceOf(BufferOverflowError);
  });
  expect(seen.length).toBe(100_000);
}, 30_000);

it('idle() does not wait for an open transaction that has buffered events', async () => {
  const { bus } = recordingBus();
  bus.transaction(() => bus.transaction(() => bus.emit('a')).then(never));
  expect(await isPending(bus.idle())).toBe(false);
});

it('close() waits for an open transaction only if the transaction has buffered events', async () => {
  const { bus, seen } = recordingBus();
  const commit = deferred();
  bus.on('slow', () => turn().then(() => seen.push('handled')));
  bus.transaction(never);
  bus.transaction(() => bus.transaction(() => bus.emit('slow')).then(() => commit.promise));
  await bus.idle();
  const closed = bus.close({ timeout: Infinity });
  await turn();
  expect(await isPending(closed)).toBe(true);
  commit.resolve();
  await closed;
  expect(seen).toEqual(['handled']);
});

it.each([
  ['commits', (work) => work()],
  [
    'rolls back',
    async (work) => {
      work();
      throw boom;
    },
  ],
])(
  'an outer rollback drops an event that is emitted after the nested transaction %s',
  async (_, end) => {
    const { bus, seen, rolledBack } = recordingBus();
    await rolledBack(async () => {
      let late;
      const work = () => void (late = turn().then(() => bus.transaction(() => bus.emit('a'))));
      await bus.transaction(() => end(work)).catch(() => {});
      await late;
    });
    expect(seen).toEqual([]);
  },
);

it('transaction() suggests splitting the work when more than 100,000 events are buffered', async () => {
  const { bus } = recordingBus();
  const overflow = bus.transaction(() => range(100_001).forEach(() => bus.emit('row')));
  await expect(overflow).rejects.toThrow(
    'Cannot hold "row": the transaction already holds 100000 events. Split the work into several ' +
      'transactions, or emit one event for many rows.',
  );
}, 30_000);

it('the waitFor() timeout error explains that an enclosing transaction is buffering the awaited event', async () => {
  const { bus } = recordingBus();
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

it('transaction() delivers the remaining events when delivering one buffered event throws after the commit', async () => {
  const { bus, failures, seen } = recordingBus();
  await bus.transaction(() => [bus.emit('error', boom), bus.emit('a', 1)]);
  expect(failures).toMatchObject([{ error: boom, handler: 'emit()', event: { name: 'error' } }]);
  expect(seen).toEqual([1]);
});

it('transaction() warns about a returned Observable only if the result has both subscribe() and pipe()', async () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  for (const result of [{ subscribe() {} }, { pipe() {} }, null, 1])
    expect(await new TypedEventBus().transaction(() => result)).toBe(result);
  expect(warn).not.toHaveBeenCalled();
  warn.mockRestore();
});

describe('on a runtime without AsyncLocalStorage', () => {
  function withoutBuiltInModules<T>(action: () => T) {
    const getBuiltinModule = jest.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined);
    const result = action();
    getBuiltinModule.mockRestore();
    return result;
  }

  it('transaction() rejects with an error that names the required Node version', async () => {
    const { bus } = recordingBus();
    await expect(withoutBuiltInModules(() => bus.transaction(turn))).rejects.toThrow(
      /needs AsyncLocalStorage.*Node 20.16.*after the commit/,
    );
  });

  it('withoutTransaction() still runs the callback', () => {
    const { bus } = recordingBus();
    expect(withoutBuiltInModules(() => bus.withoutTransaction(() => 1))).toBe(1);
  });
});

it('the debug option logs when a transaction buffers, delivers or drops an event', async () => {
  const lines = [];
  const { bus, rolledBack } = recordingBus({ debug: (line) => lines.push(line) });
  await bus.transaction(() => bus.emit('a'));
  await rolledBack(() => bus.publish('a'));
  expect(lines.slice(1)).toEqual(
    ['hold', 'release', 'emit', 'hold', 'drop'].map((verb) => `${verb} "a"`),
  );
});

it('the bus does not use AsyncLocalStorage until transaction() is called', async () => {
  const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
  const { bus } = recordingBus();
  await Promise.all([bus.emit('a'), bus.emitAsync('a'), bus.publish('a')]);
  expect(run).not.toHaveBeenCalled();
  await bus.transaction(turn);
  expect(run).toHaveBeenCalled();
});

it.each([
  [
    'a promise in place of a callback',
    [Promise.resolve()],
    '"work" of transaction() must be a function',
  ],
  ['an unknown option', [turn, { nested: true }], 'no option "nested"'],
])('transaction() rejects %s before opening a transaction', async (_, args, message) => {
  const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
  const bus: any = recordingBus().bus;
  await expect(bus.transaction(...args)).rejects.toThrow(message);
  expect(run).not.toHaveBeenCalled();
});

it('the bus disables AsyncLocalStorage when the last open transaction ends', async () => {
  const disable = jest.spyOn(AsyncLocalStorage.prototype, 'disable');
  const { bus, seen, rolledBack } = recordingBus();
  for (const round of [1, 2]) {
    const gate = deferred();
    const slow = bus.transaction(() => gate.promise.then(() => bus.emit('a')));
    await rolledBack(() => bus.emit('b'));
    expect(disable).toHaveBeenCalledTimes(round - 1);
    gate.resolve();
    await slow;
    expect(seen).toHaveLength(round);
    expect(disable).toHaveBeenCalledTimes(round);
  }
  disable.mockRestore();
});

it('transaction() buffers the events emitted by a returned thenable that only starts when awaited, such as a query builder', async () => {
  const { bus, seen } = recordingBus();
  const builder = { then: (_, reject) => turn().then(() => reject(bus.emit('a', 1) && boom)) };
  await expect(bus.transaction(() => builder)).rejects.toBe(boom);
  expect(seen).toEqual([]);
});

it('withoutTransaction() delivers events although the enclosing transactions roll back', async () => {
  const { bus, seen, rolledBack } = recordingBus();
  await rolledBack(() =>
    bus.transaction(async () => {
      await bus.withoutTransaction(async () => {
        bus.emit('a', 'now');
        await turn();
        await bus.publish('a', 'later');
        await bus.transaction(() => bus.emit('a', 'new transaction'));
      });
      bus.emit('a', 'dropped');
    }),
  );
  expect(seen).toEqual(['now', 'later', 'new transaction']);
});

it("withoutTransaction() returns the callback's result", () => {
  expect(new TypedEventBus().withoutTransaction(() => 'plain')).toBe('plain');
});

it('withoutTransaction() throws without a callback', () => {
  expect(() => new TypedEventBus().withoutTransaction(undefined)).toThrow(
    '"work" of withoutTransaction()',
  );
});

it.each(['emit', 'emitAsync', 'publish'])(
  '%s() called in the async context of a rolled-back transaction delivers the event and warns once per event name',
  async (method) => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const { bus, seen, rolledBack } = recordingBus();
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

it('transaction() warns once per bus when the callback returns or resolves with an Observable', async () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  for (const work of [() => EMPTY, async () => EMPTY]) {
    const { bus } = recordingBus();
    for (const _ of [1, 2]) expect(await bus.transaction(work)).toBe(EMPTY);
  }
  expect(warn.mock.calls).toEqual([1, 2].map(() => [expect.stringContaining('lastValueFrom')]));
  warn.mockRestore();
});
