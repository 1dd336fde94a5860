import { inspect } from 'node:util';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import {
  EventCycleError,
  FailureEventError,
  TypedEventBus,
  WaitTimeoutError,
} from 'nestjs-typed-events/core';
import { z } from 'zod';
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

afterEach(() => {
  jest.restoreAllMocks();
});

describe('emit', () => {
  it('runs the rest after a failure, and sends each failure to onError', async () => {
    const { bus, failures } = watchedBus();
    const last = jest.fn();
    bus.on('a', function thrower() {
      throw boom;
    });
    bus.on('a', async function rejecter() {
      throw 'late';
    });
    bus.on('a', last);
    bus.emit('a', 1);
    await bus.idle();
    const event = { name: 'a', payload: 1, args: [1] };
    expect(failures).toEqual([
      { error: boom, handler: 'thrower', event },
      { error: 'late', handler: 'rejecter', event },
    ]);
    expect(last).toHaveBeenCalled();
  });

  it('by default logs the event, handler and stack on a line that a name cannot break', () => {
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    const bus = new TypedEventBus();
    bus.on('**', function save(payload) {
      throw Object.assign(new Error('boom'), { payload });
    });
    bus.emit('a\nb', { password: 'hunter2' });
    expect(log.mock.calls).toEqual([
      [expect.stringMatching(/^save failed on "a\\nb": Error: boom\n +at /)],
    ]);
    expect(inspect(log.mock.calls)).not.toContain('hunter2');
  });

  it.each([throwing(new Error('hook')), () => Promise.reject(new Error('hook'))])(
    'logs both errors when onError fails (%#)',
    async (onError) => {
      const log = jest.spyOn(console, 'error').mockImplementation(() => {});
      const bus = new TypedEventBus({ onError });
      const last = jest.fn();
      bus.on('a', throwing(boom));
      bus.on('a', last);
      bus.emit('a');
      await turn();
      expect(log.mock.calls).toEqual([
        [expect.stringContaining('boom')],
        [expect.stringContaining('hook')],
      ]);
      expect(last).toHaveBeenCalled();
    },
  );

  it('throws an error event that nobody hears', async () => {
    const bus = new TypedEventBus();
    bus.waitFor('error', { match: { code: 'other' } });
    bus.on('error', () => {}, { filter: () => false });
    expect(() => bus.emit('error', boom)).toThrow(boom);
    expect(() => bus.emit('error', 'text')).toThrow(FailureEventError);
    await expect(bus.emitAsync('error', boom)).rejects.toBe(boom);
    bus.on('**', () => {});
    expect(bus.emit('error', boom)).toBe(true);
  });
});

// The second emit of a name with one argument takes a shorter way through the bus.
describe('a repeated emit', () => {
  it.each([0, 1, 2, 3, 4])('keeps the error rule when listener %i of 5 fails', async (failing) => {
    const { bus, failures } = watchedBus();
    const calls = [];
    for (const index of [0, 1, 2, 3, 4]) {
      bus.on('a', function (this: unknown, how) {
        calls.push(this ?? index);
        if (index === failing) return how === 'throw' ? throwing(boom)() : Promise.reject(boom);
      });
    }
    const ways = ['throw', 'throw', 'reject'];
    for (const how of ways) expect(bus.emit('a', how)).toBe(true);
    await bus.idle();
    expect(calls.join('')).toBe('01234'.repeat(3));
    expect(failures).toMatchObject(ways.map((payload) => ({ error: boom, event: { payload } })));
  });

  it('is still validated, remembered, waited for and guarded against cycles', async () => {
    const { bus, failures } = watchedBus({ retain: 'kept', schemas: { n: z.number() } });
    bus.on('**', () => {});
    for (const n of [1, 2]) for (const name of ['kept', 'n', 'awaited']) bus.emit(name, n);
    expect(() => bus.emit('n', 'three')).toThrow('fails its schema');
    expect(await bus.waitFor('kept')).toBe(2);
    expect(await bus.waitFor('awaited', { trigger: () => bus.emit('awaited', 3) })).toBe(3);
    bus.on('loop', (n) => bus.emit('loop', n));
    bus.emit('loop', 1);
    expect(failures).toMatchObject([{ error: expect.any(EventCycleError) }]);
  });

  it.each([0, 1, 2, 3, 4])('reaches the others, with its payload, if listener %i throws', (at) => {
    const { bus, failures } = watchedBus();
    const heard = [];
    for (const place of range(5)) {
      bus.on('a', (n) => (place === at ? throwing(place)() : void heard.push([n, place])));
    }
    for (const n of [1, 2]) bus.emit('a', n);
    const others = range(5).filter((place) => place !== at);
    expect(heard).toEqual([1, 2].flatMap((n) => others.map((place) => [n, place])));
    expect(failures).toMatchObject([1, 2].map((n) => ({ error: at, event: { args: [n] } })));
  });

  it.each(['around', 'debug'])('still goes through %s', (option) => {
    const hook = jest.fn();
    const bus = new TypedEventBus({ [option]: hook });
    bus.on('a', () => {});
    hook.mockClear();
    for (const n of [1, 2]) bus.emit('a', n);
    expect(hook).toHaveBeenCalledTimes(2);
  });
});

describe('emitAsync', () => {
  it('starts all at once, and resolves in listener order without waits or streams', async () => {
    const bus = new TypedEventBus();
    const gate = deferred<string>();
    bus.waitFor('a');
    bus.observe('a').subscribe();
    bus.on('a', () => gate.promise);
    bus.on('a', () => 'skipped', { filter: () => false });
    bus.on('a', () => (gate.resolve('slow'), 'quick'));
    expect(await bus.emitAsync('a')).toEqual(['slow', 'quick']);
    expect(await bus.emitAsync('nobody')).toEqual([]);
  });

  it('rejects with the error itself, once all have settled', async () => {
    const { bus, failures } = watchedBus();
    let finished = false;
    bus.on('a', throwing(boom));
    bus.on('a', () => turn().then(() => (finished = true)));
    await expect(bus.emitAsync('a')).rejects.toBe(boom);
    expect([finished, failures]).toEqual([true, []]);
  });

  it('rejects with an AggregateError in listener order for several', async () => {
    const bus = new TypedEventBus();
    bus.on('a', () => turn().then(throwing('first')));
    bus.on('a', throwing('second'));
    const error = await rejection(bus.emitAsync('a'));
    expect([error.name, error.errors]).toEqual(['AggregateError', ['first', 'second']]);
  });

  describe.each(['emitAsync', 'emitSerial'])('%s', (method) => {
    it('sends the failure to onError when nobody awaits it', async () => {
      const { bus, failures } = watchedBus();
      bus.on('a', async function save() {
        throw boom;
      });
      bus[method]('a');
      await bus.idle();
      expect(failures).toMatchObject([{ error: boom, handler: 'save' }]);
    });

    it.each([
      ['await', async (emit) => void (await emit())],
      ['return', async (emit) => emit()],
      ['then', (emit) => Promise.resolve().then(emit)],
      ['Promise.all', (emit) => Promise.all([emit()])],
    ])('keeps it from onError when it is awaited through %s', async (_, consume) => {
      const { bus, failures } = watchedBus();
      bus.on('a', throwing(boom));
      await expect(consume(() => bus[method]('a'))).rejects.toBe(boom);
      await bus.idle();
      expect(failures).toEqual([]);
    });
  });
});

describe('emitSerial', () => {
  it('starts each listener after the last has settled, and is busy throughout', async () => {
    const bus = new TypedEventBus();
    const steps = [];
    for (const n of [1, 2]) {
      bus.on('a', async () => {
        steps.push(`start ${n}`);
        await turn();
        return steps.push(`end ${n}`);
      });
      bus.on('a', () => 'sync');
    }
    const results = bus.emitSerial('a');
    await bus.idle();
    expect(steps).toEqual(['start 1', 'end 1', 'start 2', 'end 2']);
    expect(await results).toEqual([2, 'sync', 4, 'sync']);
  });

  it('stops at a failure, and leaves a later once listener subscribed', async () => {
    const bus = new TypedEventBus();
    const later = jest.fn();
    bus.on('a', () => Promise.reject(boom));
    bus.once('a', later);
    await expect(bus.emitSerial('a')).rejects.toBe(boom);
    expect([later.mock.calls, bus.listenerCount()]).toEqual([[], 2]);
  });
});

describe('emitEach', () => {
  it('runs one listener per step, and stops at a break', () => {
    const bus = new TypedEventBus();
    const listeners = [jest.fn(() => 1), jest.fn(() => 2), jest.fn(() => 3)];
    for (const listener of listeners) bus.on('a', listener);
    const steps = bus.emitEach('a');
    expect(listeners[0]).not.toHaveBeenCalled();
    for (const result of steps) if (result === 2) break;
    expect(listeners.map(({ mock }) => mock.calls.length)).toEqual([1, 1, 0]);
  });

  it('fails at the step, and only there, when the caller awaits it', async () => {
    const { bus, failures } = watchedBus();
    bus.on('sync', throwing(boom));
    bus.on('async', () => Promise.reject(boom));
    expect(() => bus.emitEach('sync').next()).toThrow(boom);
    const consume = async () => {
      for await (const _ of bus.emitEach('async'));
    };
    await expect(consume()).rejects.toBe(boom);
    await bus.idle();
    expect(failures).toEqual([]);
  });

  it('gives the first to finish to Promise.race, and the failure of a loser to onError', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', async () => 'winner');
    bus.on('a', () => turn().then(throwing(boom)));
    expect(await Promise.race(bus.emitEach('a'))).toBe('winner');
    await bus.idle();
    expect(failures).toMatchObject([{ error: boom }]);
  });

  it('sends the failure of a step that is dropped to onError', async () => {
    const { bus, failures } = watchedBus();
    bus.on('a', () => Promise.reject(boom));
    bus.emitEach('a').next();
    await bus.idle();
    expect(failures).toMatchObject([{ error: boom }]);
  });
});

describe('cycles', () => {
  it.each([
    ['plain', (emit) => () => emit()],
    ['async', (emit) => async () => emit()],
  ])('end in one error that names the cycle: %s', async (_, listenerOf) => {
    const { bus, failures } = watchedBus();
    const bystander = jest.fn();
    for (let copy = 0; copy < 2; copy++) {
      bus.on(
        'ping',
        listenerOf(() => bus.emit('pong')),
      );
      bus.on(
        'pong',
        listenerOf(() => bus.emit('ping')),
      );
    }
    bus.on('start', () => bus.emit('ping'));
    bus.on('start', () => bus.emit('other'));
    bus.on('other', bystander);
    for (const round of [1, 2]) {
      bus.emit('start');
      await bus.idle();
      expect([failures.length, bystander.mock.calls.length]).toEqual([round, round]);
    }
    expect(failures[0].error).toBeInstanceOf(EventCycleError);
    expect(failures[0].error.message).toMatch(/100 levels deep: "p.ng" -> "p.ng" -> "p.ng"\./);
  });

  it('ends one through ever new names, and one through emitAsync or emitEach', async () => {
    const { bus, failures } = watchedBus();
    let next = 0;
    for (let copy = 0; copy < 2; copy++) {
      bus.on('n.*', () => bus.emit(`n.${next++}`));
      bus.on('async', () => bus.emitAsync('async'));
    }
    bus.on('each', () => [...bus.emitEach('each')]);
    bus.emit('n.start');
    await expect(bus.emitAsync('async')).rejects.toBeInstanceOf(EventCycleError);
    expect(() => [...bus.emitEach('each')]).toThrow(EventCycleError);
    expect(failures).toHaveLength(1);
  });

  it('names the cycle and the fix, but not the events that led into it', () => {
    const { bus, failures } = watchedBus();
    const lead = range(20).map((n) => `lead${n}`);
    const chain = [...lead, 'a', 'b', 'c', 'a'];
    chain.slice(0, -1).forEach((name, index) => bus.on(name, () => bus.emit(chain[index + 1])));
    bus.emit('lead0');
    expect(failures.map(({ error }) => error.message)).toEqual([
      'Events emitted each other 100 levels deep: "a" -> "b" -> "c" -> "a". Break the cycle, or ' +
        'give one of its listeners "defer: true" and a condition that ends it.',
    ]);
  });

  it('refuses the 101st level of a chain, shows where that began, and lets other events through', () => {
    const { bus, failures } = watchedBus();
    const [levels, cleanups] = [[], []];
    bus.on('cleanup', (level) => void cleanups.push(level));
    bus.on('n.*', (level) => {
      levels.push(level);
      bus.emit(`n.${level + 1}`, level + 1);
      bus.emit('cleanup', level);
    });
    bus.emit('n.1', 1);
    expect([levels.length, cleanups.length]).toEqual([100, 99]);
    expect(failures).toHaveLength(1);
    expect(failures[0].error.message).toMatch(/deep: "n.9" -> "n.10" .* "n.20" -> and 81 more\./);
  });

  it('allows recursion that ends within the depth', () => {
    const { bus, failures } = watchedBus();
    const listener = jest.fn((n: number) => n > 1 && bus.emit('down', n - 1));
    bus.on('down', listener);
    bus.emit('down', 100);
    expect([listener.mock.calls.length, failures]).toEqual([100, []]);
  });
});

describe('idle', () => {
  it('waits for follow-up events', async () => {
    const bus = new TypedEventBus();
    let done = false;
    bus.on('a', () => turn().then(() => bus.emit('b')));
    bus.on('b', () => turn().then(() => (done = true)));
    bus.emit('a');
    await bus.idle();
    expect(done).toBe(true);
  });

  it('names what still runs when it times out, and can be aborted', async () => {
    const bus = new TypedEventBus();
    bus.on('a', never);
    bus.emit('a');
    bus.emit('a');
    const error = await rejection(bus.idle({ timeout: 1 }));
    expect(error).toBeInstanceOf(WaitTimeoutError);
    expect(error.message).toContain('never on "a" (2 calls)');
    const controller = new AbortController();
    const idle = bus.idle({ signal: controller.signal });
    controller.abort(boom);
    await expect(idle).rejects.toBe(boom);
    await expect(bus.idle({ signal: controller.signal })).rejects.toBe(boom);
  });
});

describe('close', () => {
  it('drains, ends waits and streams, removes listeners and warns once of later emits', async () => {
    const error = jest.spyOn(console, 'error').mockImplementation(() => {});
    const bus = new TypedEventBus();
    bus.on('a', () => turn().then(() => bus.emit('b', 'in time')));
    const [answered, unanswered, stream] = [bus.waitFor('b'), bus.waitFor('c'), bus.iterate('c')];
    bus.emit('a');
    await bus.close();
    await bus.close();
    expect(await answered).toBe('in time');
    await expect(unanswered).rejects.toThrow('The bus closed while waiting for "c".');
    await expect(bus.waitFor('c')).rejects.toMatchObject({ name: 'BusClosedError' });
    expect([(await stream.next()).done, (await bus.iterate('c').next()).done]).toEqual([
      true,
      true,
    ]);
    expect([bus.emit('a'), bus.emit('b'), bus.listenerCount()]).toEqual([false, false, 0]);
    expect(error.mock.calls).toEqual([
      [expect.stringContaining('"a" was emitted after the bus closed')],
    ]);
    expect(() => bus.on('a', () => {})).toThrow('the bus is closed');
  });
});

it('keeps each running call apart while their records are reused', async () => {
  const { bus, failures } = watchedBus();
  bus.on('a', async function odd(n) {
    for (let tick = 0; tick < n % 7; tick++) await undefined;
    if (n % 2) throw n;
  });
  for (const round of [0, 600]) {
    for (let n = round; n < round + 600; n++) bus.emit('a', n);
    await bus.idle();
  }
  expect(failures.length).toBe(600);
  expect(failures.filter(({ error, event }) => event.args[0] !== error)).toEqual([]);
});
