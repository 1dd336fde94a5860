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
  it('is paused until the init hooks have run, on every startup', async () => {
    const { transport, steps } = fakeTransport();
    const noting = hooks({ onApplicationBootstrap: () => steps.push('hook') });
    const { module } = await compiled({ providers: [noting] }, { transport });
    for (const _ of [1, 2]) {
      await (await module.createNestApplication().init()).close();
      expect(steps.splice(0)).toEqual(['open', 'stand by', 'hook', 'go ahead', 'stop', 'close']);
    }
  });

  it('is resumed while onModuleInit awaits waitFor(), and paused again when the wait ends', async () => {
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

  it('is not resumed after onModuleInit has closed the bus', async () => {
    const { transport, steps } = fakeTransport();
    const closing = hooks({ onModuleInit: (bus) => bus.close() });
    const { bus } = await boot({ providers: [closing] }, { transport });
    expect(steps).toEqual(['open', 'stand by', 'stop', 'close']);
    await expect(bus.waitFor('a')).rejects.toBeInstanceOf(BusClosedError);
  });
});

describe('the buffer of startup events', () => {
  it('captures events from an external emitter only until each startup ends', async () => {
    const emitter = new eventemitter2.EventEmitter2();
    const seen = [];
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

  it('stops resolving waitFor() once onModuleInit calls bus.close()', async () => {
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

  it('detaches from the external emitter when the app closes before init()', async () => {
    const emitter = new eventemitter2.EventEmitter2();
    const { module } = await compiled({}, { emitter });
    expect(emitter.listenersAny()).toHaveLength(1);
    await module.close();
    expect(emitter.listenersAny()).toEqual([]);
  });
});

describe('the timeout message of waitFor()', () => {
  const timeoutMessage = async (bus) => (await rejection(bus.waitFor('a', { timeout: 0 }))).message;

  it('includes a startup hint only until init() has finished', async () => {
    const duringInit = [];
    const service = hooks({
      onModuleInit: async (bus) => duringInit.push(await timeoutMessage(bus)),
    });
    const { module, bus } = await compiled({ providers: [service] });
    expect(await timeoutMessage(bus)).toMatch(
      /has not been initialised: call "await app.init\(\)" first\.$/,
    );
    await module.init();
    expect(duringInit).toEqual([expect.stringContaining('The app is still starting')]);
    expect(await timeoutMessage(bus)).toBe('Timed out after 0 ms waiting for "a".');
  });
});

describe('a restarted app', () => {
  it('debounces events normally, with no shutdown state left from the previous run', async () => {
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
    expect(module.get(Index).saved).toEqual([1, 2]);
    expect(logs.error).toEqual([]);
  });

  it('does not replay the events of a failed first startup to the handlers', async () => {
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
  it('iterate() ends before onApplicationShutdown, while waitFor() stays pending until after that hook', async () => {
    const pending = [];
    const recordPending = (hook) => async () =>
      pending.push({ hook, stream: await isPending(stream), wait: await isPending(wait) });
    const service = hooks({
      beforeApplicationShutdown: recordPending('beforeApplicationShutdown'),
      onApplicationShutdown: recordPending('onApplicationShutdown'),
    });
    const { app, bus } = await boot({ providers: [service] });
    const stream = collect(bus.iterate('a'));
    const wait = rejection(bus.waitFor('a'));
    await app.close();
    expect(pending).toEqual([
      { hook: 'beforeApplicationShutdown', stream: true, wait: true },
      { hook: 'onApplicationShutdown', stream: false, wait: true },
    ]);
    expect(await wait).toBeInstanceOf(BusClosedError);
  });

  it("each bus warns about hung listeners after that bus's shutdownTimeout", async () => {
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

describe('app.close() while onModuleDestroy awaits a hung listener', () => {
  const BY_TIMEOUT = { shutdownTimeout: 10 };
  const BY_DEADLINE = { shutdownTimeout: Infinity, shutdownDeadline: 30 };

  async function closeWith(limits, onModuleDestroy, options?) {
    const failures = [];
    const started = [];
    const hung = deferred();
    const onError = (error, { event }) =>
      failures.push({ error: error.name, payload: event.payload });
    const service = hooks({ onModuleDestroy: (bus) => onModuleDestroy(bus, hung) });
    const { app, bus, logs } = await boot({ providers: [service] }, { ...limits, onError });
    bus.on(
      'job',
      (n) => {
        started.push(n);
        return hung.promise;
      },
      options,
    );
    await app.close();
    return { failures, started, logs, hung };
  }

  /** Skips the hook on a closed bus: Nest 10 and 11 rerun hooks when the app is closed after the test. */
  const once = (hook) => (bus, hung) => bus.listenerCount('job') > 0 && hook(bus, hung);

  describe.each([BY_TIMEOUT, BY_DEADLINE])('with the options %j', (limits) => {
    it.each(['emitAsync', 'emitSerial'])(
      "rejects the hook's %s() call and reports each unfinished listener call to onError once",
      async (method) => {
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
          { error: 'BusClosedError', payload: 'floating' },
          { error: 'BusClosedError', payload: 'awaited' },
        ]);
      },
    );

    it("resolves the hook's idle()", async () => {
      const hook = once((bus) => {
        bus.emit('job', 1);
        return bus.idle();
      });
      expect((await closeWith(limits, hook)).failures).toEqual([
        { error: 'BusClosedError', payload: 1 },
      ]);
    });
  });

  it.each(['resolve', 'reject'])(
    'does not start abandoned queued calls, only new calls, after a late %s() of the hung listener promise',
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
        { error: 'BusClosedError', payload: 1 },
        { error: 'BusClosedError', payload: 2 },
        ...(end === 'reject' ? [{ error: 'RangeError', payload: 1 }] : []),
      ]);
    },
  );
});
