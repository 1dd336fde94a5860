import { describe, expect, it } from '@jest/globals';
import eventemitter2 from 'eventemitter2';
import {
  BusClosedError,
  getEmitterToken,
  OnEvent,
  TypedEventBus,
  TypedEventsModule,
} from 'nestjs-typed-events';
import { boot, compiled, hooks } from '../support/app.js';
import { collect, deferred, isPending, never, rejection, turn } from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

describe('a transport', () => {
  it('stands by until the hooks have run, at each startup', async () => {
    const { transport, steps } = fakeTransport();
    const noting = hooks({ onApplicationBootstrap: () => steps.push('hook') });
    const { module } = await compiled({ providers: [noting] }, { transport });
    for (const _ of [1, 2]) {
      await (await module.createNestApplication().init()).close();
      expect(steps.splice(0)).toEqual(['open', 'stand by', 'hook', 'go ahead', 'stop', 'close']);
    }
  });

  it('goes ahead for as long as a hook is blocked in a wait', async () => {
    const wentAhead = deferred();
    const { transport, steps } = fakeTransport({ 'go ahead': wentAhead.resolve });
    const blocked = hooks({
      async onModuleInit(bus) {
        void wentAhead.promise.then(() => bus.emit('ready'));
        await bus.waitFor('ready');
        steps.push('hook');
      },
    });
    await boot({ providers: [blocked] }, { transport });
    expect(steps).toEqual(['open', 'stand by', 'go ahead', 'stand by', 'hook', 'go ahead']);
  });

  it('is not told to go ahead once a hook has closed the bus', async () => {
    const { transport, steps } = fakeTransport();
    const closing = hooks({ onModuleInit: (bus) => bus.close() });
    const { bus } = await boot({ providers: [closing] }, { transport });
    expect(steps).toEqual(['open', 'stand by', 'stop', 'close']);
    await expect(bus.waitFor('a')).rejects.toBeInstanceOf(BusClosedError);
  });
});

describe('startup memory', () => {
  it('has all that is emitted on a joined emitter, which is left alone after each startup', async () => {
    const [emitter, seen] = [new eventemitter2.EventEmitter2(), []];
    const service = hooks({
      onModuleInit: () => emitter.emit('direct', seen.length),
      onApplicationBootstrap: async (bus) => seen.push(await bus.waitFor('direct', { timeout: 0 })),
    });
    const { module } = await compiled({ providers: [service] }, { emitter });
    for (const _ of [1, 2]) {
      const app = await module.createNestApplication().init();
      expect(emitter.listenersAny()).toEqual([]);
      await app.close();
    }
    expect(seen).toEqual([0, 1]);
  });

  it('ends as a hook begins to close the bus', async () => {
    const running = deferred();
    let wait;
    const service = hooks({
      async onModuleInit(bus) {
        bus.on('slow', () => running.promise);
        bus.emit('slow');
        void bus.close();
        wait = await rejection(bus.waitFor('slow', { timeout: 0 }));
        running.resolve();
      },
    });
    await boot({ providers: [service] });
    expect(wait.message).toBe('Timed out after 0 ms waiting for "slow".');
  });

  it('is given up by an app that closes unstarted, with its listener on the emitter', async () => {
    const emitter = new eventemitter2.EventEmitter2();
    const { module } = await compiled({}, { emitter });
    expect(emitter.listenersAny()).toHaveLength(1);
    await module.close();
    expect(emitter.listenersAny()).toEqual([]);
  });

  it('gives a wait that times out the likely cause, until the app has started', async () => {
    const timeout = async (bus) => (await rejection(bus.waitFor('a', { timeout: 0 }))).message;
    const messages = [];
    const service = hooks({ onModuleInit: async (bus) => messages.push(await timeout(bus)) });
    const { module, bus } = await compiled({ providers: [service] });
    messages.push(await timeout(bus));
    await module.init();
    expect([...messages, await timeout(bus)]).toEqual([
      expect.stringMatching(/has not been initialised: call "await app.init\(\)" first\.$/),
      expect.stringContaining('The app is still starting'),
      'Timed out after 0 ms waiting for "a".',
    ]);
  });
});

describe('an app that is started again', () => {
  it('logs no emit as late, and closes no window early', async () => {
    class Index {
      saved = [];
      @OnEvent('changed', { debounce: 60_000 }) save(page) {
        this.saved.push(page);
      }
    }
    const { module, bus, logs } = await compiled({ providers: [Index] });
    for (const page of [1, 2]) {
      const app = await module.createNestApplication().init();
      bus.emit('changed', page);
      await expect(bus.idle({ timeout: 10 })).rejects.toThrow('Index.save');
      await app.close();
    }
    expect([module.get(Index).saved, logs.error]).toEqual([[1, 2], []]);
  });

  it('gives its handlers no event of the first startup a second time', async () => {
    class Stock {
      heard = [];
      @OnEvent('sold') take(n) {
        this.heard.push(n);
      }
    }
    let failures = 1;
    const service = hooks({
      onModuleInit(bus) {
        bus.emit('sold', 'hook');
        if (failures-- > 0) throw new Error('no');
      },
    });
    const { module, bus } = await compiled({ providers: [Stock, service] });
    bus.emit('sold', 'early');
    await rejection(module.createNestApplication().init());
    await module.createNestApplication().init();
    expect(module.get(Stock).heard).toEqual(['early', 'hook', 'hook']);
  });
});

describe('while the app closes', () => {
  it('streams end before the server closes, and waits only after the last hook', async () => {
    const pending = [];
    const look = async () => pending.push([await isPending(stream), await isPending(wait)]);
    const service = hooks({ beforeApplicationShutdown: look, onApplicationShutdown: look });
    const { app, bus } = await boot({ providers: [service] });
    const [stream, wait] = [collect(bus.iterate('a')), rejection(bus.waitFor('a'))];
    await app.close();
    expect(pending).toEqual([
      [true, true],
      [false, true],
    ]);
    expect(await wait).toBeInstanceOf(BusClosedError);
  });

  it('each bus has its own timeout, and its own warning', async () => {
    const other = TypedEventsModule.forRoot({ name: 'other', shutdownTimeout: 5, onError() {} });
    const third = TypedEventsModule.forRoot({ name: 'third', shutdownTimeout: 15, onError() {} });
    const holder = {
      provide: 'buses',
      inject: [TypedEventBus, getEmitterToken('other'), getEmitterToken('third')],
      useFactory: (...buses) => ({ buses }),
    };
    const { app, logs } = await boot(
      { imports: [other, third], providers: [holder] },
      { shutdownTimeout: 5, onError() {} },
    );
    app.get('buses').buses.forEach((bus, index) => {
      bus.on(`event${index}`, never);
      bus.emit(`event${index}`);
    });
    await app.close();
    const summaries = logs.warn.map((line) => line.match(/(\d+) ms.*running: (.*?)\./).slice(1));
    expect(summaries.map(([ms, calls]) => `${calls}: ${ms}`).sort()).toEqual([
      'never on "event0": 5',
      'never on "event1": 5',
      'never on "event2": 15',
    ]);
  });
});

describe('a hook that is blocked behind a hung listener', () => {
  const BY_TIMEOUT = { shutdownTimeout: 10 };
  const BY_DEADLINE = { shutdownTimeout: Infinity, shutdownDeadline: 30 };

  async function closeWith(limits, onModuleDestroy, options?) {
    const [failures, started, hung] = [[], [], deferred()];
    const onError = (error, { event }) => failures.push([error.name, event.payload]);
    const service = hooks({ onModuleDestroy: (bus) => onModuleDestroy(bus, hung) });
    const { app, bus, logs } = await boot({ providers: [service] }, { ...limits, onError });
    bus.on('job', (n) => (started.push(n), hung.promise), options);
    await app.close();
    return { failures, started, logs, hung };
  }

  /** Nest 10 and 11 run the hooks again at the close after the test. */
  const once = (hook) => (bus, hung) => bus.listenerCount('job') > 0 && hook(bus, hung);

  describe.each([BY_TIMEOUT, BY_DEADLINE])('under %j', (limits) => {
    it.each(['emitAsync', 'emitSerial'])('has its %s rejected, once', async (method) => {
      let reason;
      const hook = once(async (bus) => {
        bus.emit('job', 'floating');
        reason = await rejection(bus[method]('job', 'awaited'));
      });
      const { failures, hung } = await closeWith(limits, hook);
      hung.resolve();
      await turn();
      expect(reason).toBeInstanceOf(BusClosedError);
      expect(failures).toEqual([
        ['BusClosedError', 'floating'],
        ['BusClosedError', 'awaited'],
      ]);
    });

    it('has its idle() resolved', async () => {
      const hook = once((bus) => (bus.emit('job', 1), bus.idle()));
      expect((await closeWith(limits, hook)).failures).toEqual([['BusClosedError', 1]]);
    });
  });

  it.each(['resolve', 'reject'])(
    "frees the listener's queue if that does %s after all, and makes no call that was given up",
    async (end) => {
      const hook = once(async (bus, hung) => {
        await Promise.all([1, 2].map((n) => rejection(bus.emitAsync('job', n))));
        hung[end](new RangeError());
        await turn();
        await bus.emitAsync('job', 3).catch(() => {});
      });
      const { failures, started } = await closeWith(BY_TIMEOUT, hook, { concurrency: 1 });
      expect(started).toEqual([1, 3]);
      expect(failures).toEqual([
        ['BusClosedError', 1],
        ['BusClosedError', 2],
        ...(end === 'reject' ? [['RangeError', 1]] : []),
      ]);
    },
  );
});
