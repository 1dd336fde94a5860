import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, jest } from '@jest/globals';
import { EventEmitter2, EventEmitterModule, OnEvent as OnOldEvent } from '@nestjs/event-emitter';
import { EventCycleError, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot } from '../support/app.js';
import { rejection, throwing, turn, watchedBus } from '../support/helpers.js';

/** Boots one handler for each `[options, method]`, on the old library or on this one. */
async function appWith(isOld, handlers) {
  class Handlers {}
  for (const [index, [options, value]] of handlers.entries()) {
    Handlers.prototype[`on${index}`] = value;
    const decorator: any = (isOld ? OnOldEvent : OnEvent)('a', options);
    decorator(Handlers.prototype, `on${index}`, { value });
  }
  const { app } = await boot(
    { providers: [Handlers], imports: isOld ? [EventEmitterModule.forRoot()] : [] },
    isOld ? null : { suppressErrors: true, aggregateErrors: false },
  );
  return app.get<any>(isOld ? EventEmitter2 : TypedEventBus);
}

describe('the replacement of an @nestjs/event-emitter option', () => {
  async function stepsWith(isOld, options) {
    const steps = [];
    const emitter = await appWith(isOld, [
      [{}, () => steps.push('plain')],
      [options, () => steps.push('handler')],
    ]);
    emitter.emit('a');
    steps.push('returned');
    setImmediate(() => steps.push('next turn'));
    await turn();
    return steps;
  }

  it.each([
    [{ async: true }, { defer: 'task' }, ['plain', 'returned', 'handler', 'next turn']],
    [{ promisify: true }, { defer: 'task' }, ['plain', 'returned', 'handler', 'next turn']],
    [{ nextTick: true }, { defer: true }, ['plain', 'returned', 'handler', 'next turn']],
    [{ objectify: true }, {}, ['plain', 'handler', 'returned', 'next turn']],
    [{ prependListener: true }, { priority: 1 }, ['handler', 'plain', 'returned', 'next turn']],
  ])(
    'an @nestjs/event-emitter handler with %j runs at the same moment as a TypedEventBus handler with %j',
    async (before, after, steps) => {
      expect(await stepsWith(true, before)).toEqual(steps);
      expect(await stepsWith(false, after)).toEqual(steps);
    },
  );

  it.each([
    [true, { promisify: true }, true],
    [true, { async: true }, true],
    [false, { defer: 'task' }, true],
    [false, { defer: true }, false],
  ])(
    'orders a deferred handler relative to pending microtasks (on @nestjs/event-emitter: %s, options: %j, microtasks run first: %s)',
    async (isOld, options, expected) => {
      const [row, seen] = [{ saved: false }, []];
      const emitter = await appWith(isOld, [[options, () => seen.push(row.saved)]]);
      emitter.emit('a');
      for (let tick = 0; tick < 10; tick++) await null;
      row.saved = true;
      await turn();
      expect(seen).toEqual([expected]);
    },
  );

  it.each([true, false])(
    'emitAsync() rejects with the earliest failure (on @nestjs/event-emitter: %s)',
    async (isOld) => {
      const emitter = await appWith(isOld, [
        [{ suppressErrors: false }, () => turn().then(throwing('slow'))],
        [{ suppressErrors: false }, async () => Promise.reject('fast')],
      ]);
      expect(await rejection(emitter.emitAsync('a'))).toBe('fast');
    },
  );

  it('on() throws for the unsupported promisify option and suggests defer: "task" instead', () => {
    const { bus } = watchedBus();
    expect(() => bus.on('a', () => {}, { promisify: true } as never)).toThrow(/defer: 'task'/);
  });
});

describe("defer: 'task'", () => {
  it('runs the listener in emit order, in the async context of each emit', async () => {
    const { bus } = watchedBus();
    const context = new AsyncLocalStorage();
    const seen = [];
    bus.on('a', (n) => seen.push([n, context.getStore()]), { defer: 'task' });
    context.run('first', () => bus.emit('a', 1));
    expect(await context.run('second', () => bus.emitAsync('a', 2))).toEqual([2]);
    expect(seen).toEqual([
      [1, 'first'],
      [2, 'second'],
    ]);
    context.disable();
  });

  it('sends a failure to the awaiting caller, and otherwise to onError', async () => {
    const { bus, failures } = watchedBus();
    bus.on('b', throwing('boom'), { defer: 'task' });
    expect(await rejection(bus.emitAsync('b'))).toBe('boom');
    bus.emit('b');
    await bus.idle();
    expect(failures.map(({ error }) => error)).toEqual(['boom']);
  });

  it('close() runs the deferred calls of a queued listener under fake timers', async () => {
    const [{ bus }, seen] = [watchedBus(), []];
    bus.on('a', (n) => seen.push(n), { defer: 'task', concurrency: 1 });
    jest.useFakeTimers();
    try {
      for (const n of [1, 2, 3]) bus.emit('a', n);
      await bus.close();
    } finally {
      jest.useRealTimers();
    }
    expect(seen).toEqual([1, 2, 3]);
  });

  it('on() throws for any other string as the value of defer', () => {
    expect(() => watchedBus().bus.on('a', () => {}, { defer: 'later' } as never)).toThrow(
      /"defer".*a boolean or 'task'/,
    );
  });
});

describe('aggregateErrors: false', () => {
  function failingBus() {
    const watched = watchedBus({ aggregateErrors: false });
    watched.bus.on('a', () => turn().then(throwing('slow')));
    watched.bus.on('a', throwing('quiet'), { suppressErrors: true });
    watched.bus.on('a', throwing('first'));
    watched.bus.on('a', throwing('second'));
    return { ...watched, errors: () => watched.failures.map(({ error }) => error).sort() };
  }

  it('emitAsync() rejects with the first failure and sends the other failures to onError', async () => {
    const { bus, errors, failures } = failingBus();
    for (const _ of [1, 2]) {
      expect(await rejection(bus.emitAsync('a'))).toBe('first');
      expect(errors()).toEqual(['quiet', 'second', 'slow']);
      failures.length = 0;
    }
  });

  it('sends every failure to onError once if emitAsync() is not awaited', async () => {
    const { bus, errors } = failingBus();
    void bus.emitAsync('a');
    await bus.idle();
    expect(errors()).toEqual(['first', 'quiet', 'second', 'slow']);
  });

  it('sends an error thrown by the external emitter to onError if a listener of the bus failed first', async () => {
    const emitter = { on() {}, off() {}, emit: throwing('emitter') };
    const { bus, failures } = watchedBus({ aggregateErrors: false, emitter });
    bus.on('a', throwing('listener'));
    expect(await rejection(bus.emitAsync('a'))).toBe('listener');
    expect(failures.map(({ error }) => error)).toEqual(['emitter']);
  });

  it('emitAsync() rejects with a single EventCycleError for an emit loop', async () => {
    const { bus, failures } = watchedBus({ aggregateErrors: false });
    for (const _ of [1, 2]) bus.on('a', () => bus.emitAsync('a'));
    expect(await rejection(bus.emitAsync('a'))).toBeInstanceOf(EventCycleError);
    expect(failures).toEqual([]);
  });
});
