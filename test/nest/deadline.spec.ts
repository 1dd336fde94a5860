import { describe, expect, it } from '@jest/globals';
import { BusClosedError, TypedEventsModule } from 'nestjs-typed-events';
import { boot, hooks, httpApp } from '../support/app.js';
import { runScript } from '../support/child.js';
import { collect, deferred, never, rejection, work } from '../support/helpers.js';

const HOOKS = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'];

/** Adds an `onError` to the options that records each failure. */
function watched(options) {
  const failures = [];
  const onError = (error, { event, handler }) =>
    failures.push({ error: error.name, handler, payload: event.payload });
  return { failures, options: { onError, ...options } };
}

describe('shutdownDeadline', () => {
  // With an infinite shutdownTimeout, only the deadline can end app.close().
  it.each(['emit', 'emitAsync', 'publish'])(
    'ends app.close() while %s() keeps starting listener calls that hang',
    async (method) => {
      const { failures, options } = watched({ shutdownTimeout: Infinity, shutdownDeadline: 150 });
      const steps = [];
      const recorded = hooks(
        Object.fromEntries(HOOKS.map((hook) => [hook, () => steps.push(hook)])),
      );
      const { app, bus, logs } = await boot({ providers: [recorded] }, options);
      const started = [];
      bus.on('job', function hang(n) {
        started.push(n);
        return never();
      });
      let count = 0;
      const traffic = setInterval(() => bus[method]('job', ++count), 5);
      await bus.waitFor('job');
      await app.close().finally(() => clearInterval(traffic));
      expect(steps).toEqual(HOOKS);
      expect(failures).toEqual(
        started.map((n) => ({ error: 'BusClosedError', handler: 'hang', payload: n })),
      );
      expect(logs.warn[0]).toMatch(/at its deadline of 150 ms without.*hang on "job"/);
    },
  );

  it('moves on to the next shutdown hook without abandoning a handler that is still running', async () => {
    const { failures, options } = watched({ shutdownTimeout: Infinity, shutdownDeadline: 1500 });
    const steps = [];
    const released = deferred();
    const service = hooks({
      beforeApplicationShutdown: () => void work(20).then(() => released.resolve()),
      onApplicationShutdown: () => steps.push('database closed'),
    });
    const { app, bus, logs } = await boot({ providers: [service] }, options);
    bus.on('job', () => released.promise.then(() => steps.push('handled')));
    bus.emit('job');
    await app.close();
    expect(steps).toEqual(['handled', 'database closed']);
    expect(failures).toEqual([]);
    expect(logs.warn).toEqual([]);
  });

  it("does not count the time spent in the app's shutdown hooks", async () => {
    const { failures, options } = watched({ shutdownDeadline: 200 });
    const handled = [];
    const slow = hooks({ onModuleDestroy: (bus) => work(250).then(() => bus.emit('last')) });
    const { app, bus } = await boot({ providers: [slow] }, options);
    bus.on('last', () => work(5).then(() => handled.push('last')));
    await app.close();
    expect(handled).toEqual(['last']);
    expect(failures).toEqual([]);
  });

  it('makes app.close() wait for a hung transport no longer than the largest shutdownDeadline of all buses', async () => {
    const connection = { ready: async () => {}, stop: never, close: never };
    const other = TypedEventsModule.forRoot({ name: 'other', shutdownDeadline: 60 });
    const options = { transport: { open: () => connection }, shutdownDeadline: 20 };
    const { app, bus, logs } = await boot({ imports: [other] }, options);
    bus.on('a', never);
    bus.emit('a');
    await app.close();
    expect(logs.error).toEqual([
      expect.stringMatching(/^never failed on "a".*deadline of 60 ms/),
      expect.stringContaining('the transport has not closed'),
    ]);
  });

  it('rejects a waitFor() in a request that keeps the HTTP server open', async () => {
    const { app, bus } = await httpApp({}, { shutdownTimeout: Infinity, shutdownDeadline: 50 });
    app.use((_request, response) =>
      bus
        .waitFor('never', { trigger: () => bus.emit('asked') })
        .catch(({ name }) => response.end(name)),
    );
    await app.listen(0, '127.0.0.1');
    const answer = fetch(await app.getUrl()).then((response) => response.text());
    await bus.waitFor('asked');
    await app.close();
    expect(await answer).toBe('BusClosedError');
  });

  it('rejects a hung emitAsync() in a request that keeps the HTTP server open', async () => {
    const { failures, options } = watched({ shutdownTimeout: 30 });
    const { app, bus } = await httpApp({}, options);
    const hung = deferred();
    bus.on('job', () => hung.promise);
    app.use((_request, response) => bus.emitAsync('job').catch(({ name }) => response.end(name)));
    await app.listen(0, '127.0.0.1');
    const answer = fetch(await app.getUrl()).then((response) => response.text());
    await bus.waitFor('job');
    await app.close();
    // A listener that fails after being abandoned is still reported.
    hung.reject(new RangeError());
    expect(await answer).toBe('BusClosedError');
    expect(failures.map(({ error }) => error)).toEqual(['BusClosedError', 'RangeError']);
  });

  it('does not count a slow shutdown hook while an unrelated waitFor() is pending', async () => {
    const { failures, options } = watched({ shutdownTimeout: 300, shutdownDeadline: 750 });
    const slow = hooks({ onModuleDestroy: (bus) => work(1000).then(() => bus.emit('last')) });
    const { app, bus } = await boot({ providers: [slow] }, options);
    const poll = () =>
      bus
        .waitFor('x', { timeout: 100 })
        .catch((error) => error instanceof BusClosedError || poll());
    const handled = new Promise((resolve) => bus.on('last', () => work(20).then(resolve)));
    await Promise.all([poll(), app.close(), handled]);
    expect(failures).toEqual([]);
  });

  it('makes forRoot() throw when negative', () => {
    expect(() => TypedEventsModule.forRoot({ shutdownDeadline: -1 })).toThrow('"shutdownDeadline"');
  });

  it('lets the shutdown hooks run after SIGTERM, under HTTP traffic with hung handlers', async () => {
    const child = runScript(new URL('fixtures/deadline.js', import.meta.url));
    const [, url] = await child.printed(/listening on (\S+) now/);
    const traffic = setInterval(() => fetch(url).catch(() => {}), 20);
    await child.printed(/started/);
    child.process.kill('SIGTERM');
    const { signal, output } = await child.exited.finally(() => clearInterval(traffic));
    const count = (pattern) => output.match(pattern).length;
    expect(signal).toBe('SIGTERM');
    expect(count(/given up/g)).toEqual(count(/started/g));
    expect(output).toMatch(/given up\ndatabase closed\n$/);
  });
});

describe.each(HOOKS)('app.close() while the %s hook is waiting on the bus', (hook) => {
  it.each([{ shutdownTimeout: 40 }, { shutdownTimeout: Infinity, shutdownDeadline: 40 }])(
    "rejects the hook's waitFor() and logs the reason, with the options %j",
    async (options) => {
      let startupWait, startupWaitError, laterWaitError;
      const worker = hooks({
        onModuleInit: (bus) => void (startupWait = rejection(bus.waitFor('job'))),
        [hook]: async (bus) => {
          startupWaitError = await startupWait;
          laterWaitError = await rejection(bus.waitFor('more'));
        },
      });
      const { app, logs } = await boot({ providers: [worker] }, options);
      await app.close();
      expect(startupWaitError).toBeInstanceOf(BusClosedError);
      expect(laterWaitError).toBeInstanceOf(BusClosedError);
      expect(logs.error).toEqual([
        expect.stringMatching(`^The ${hook} hooks.*"job".*iterate.*signal`),
      ]);
    },
  );

  it.each([
    ['emitAsync', (bus) => rejection(bus.emitAsync('hang'))],
    [
      'idle',
      (bus) => {
        bus.emit('hang');
        return bus.idle();
      },
    ],
  ])(
    'unblocks a hook whose %s() is waiting for a hung listener, once shutdownTimeout or shutdownDeadline expires',
    async (_, block) => {
      for (const limits of [
        { shutdownTimeout: 30 },
        { shutdownTimeout: Infinity, shutdownDeadline: 60 },
      ]) {
        const { failures, options } = watched(limits);
        const service = hooks({ [hook]: (bus) => bus.listenerCount('hang') && block(bus) });
        const { app, bus } = await boot({ providers: [service] }, options);
        bus.on('hang', never);
        await app.close();
        expect(failures).toEqual([
          { error: 'BusClosedError', handler: 'never', payload: undefined },
        ]);
      }
    },
  );

  it("ends the hook's for-await loop over iterate()", async () => {
    let loop;
    const worker = hooks({
      onModuleInit: (bus) => void (loop = collect(bus.iterate('job'))),
      [hook]: () => loop,
    });
    const { app, logs } = await boot({ providers: [worker] }, { shutdownTimeout: 30 });
    await app.close();
    expect(await loop).toEqual([]);
    expect(logs.error).toHaveLength(hook === 'onApplicationShutdown' ? 0 : 1);
  });

  it('allows a full shutdownTimeout for a waitFor() with the trigger option, even if the hook calls waitFor() late', async () => {
    let answer;
    const ask = (bus) =>
      bus.waitFor('ack', { trigger: () => work(60).then(() => bus.emit('ack', 1)) });
    const service = hooks({
      [hook]: async (bus) => (answer ??= await work(320).then(() => ask(bus))),
    });
    const { app } = await boot({ providers: [service] }, { shutdownTimeout: 300 });
    await app.close();
    expect(answer).toBe(1);
  });

  it('resolves waitFor() if the event arrives in time', async () => {
    let answer;
    const service = hooks({
      async [hook](bus) {
        if (answer) return;
        void work(80).then(() => bus.emit('flushed', 'yes'));
        answer = await bus.waitFor('flushed');
      },
    });
    const { app, logs } = await boot({ providers: [service] });
    await app.close();
    expect(answer).toBe('yes');
    expect(logs.error).toEqual([]);
  });
});
