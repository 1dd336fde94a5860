import { expect, it } from '@jest/globals';
import { getEmitterToken, OnEvent, TypedEventsModule } from 'nestjs-typed-events';
import { compiled, hooks } from '../support/app.js';
import { deferred, isPending, never, rejection, throwing, turn } from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

class Stock {
  heard = [];
  @OnEvent('sold') take(value) {
    this.heard.push(value);
  }
}

/** Returns a function that throws on the first call only. */
function failingOnce() {
  const failures = [new Error('once')];
  return () => failures.length > 0 && throwing(failures.pop())();
}

it('a waitFor() called after a restart stays pending when the previous transport connection finishes closing late', async () => {
  const disconnected = deferred();
  const { transport } = fakeTransport({ close: () => disconnected.promise });
  const { module, bus } = await compiled({}, { transport });
  const closed = bus.close();
  await turn();
  await module.init();
  const wait = bus.waitFor('ready');
  disconnected.resolve();
  await closed;
  bus.emit('ready', 'yes');
  expect(await wait).toBe('yes');
});

it('init() during app.close() runs onModuleInit only after a running listener has finished', async () => {
  const running = deferred();
  const steps = [];
  const { module, bus, logs } = await compiled({
    providers: [hooks({ onModuleInit: () => steps.push('init') })],
  });
  bus.on('slow', () => running.promise.then(() => steps.push('listener')));
  bus.emit('slow');
  const closed = module.createNestApplication().close();
  await turn();
  const started = module.createNestApplication().init();
  await turn();
  running.resolve();
  await Promise.all([closed, started]);
  expect(steps).toEqual(['listener', 'init']);
  expect(logs.warn).toEqual([]);
  expect(logs.error).toEqual([]);
});

it.each([[['init', 'close']], [['init', 'init', 'close']], [['init', 'close', 'init', 'close']]])(
  'calling %j on the app while app.close() is running leaves the bus closed and able to restart',
  async (steps) => {
    const running = deferred();
    const { module, bus } = await compiled({ providers: [Stock] });
    let app = await module.createNestApplication().init();
    bus.on('slow', () => running.promise);
    bus.emit('slow');
    const pending = [app.close()];
    for (const step of steps) {
      await turn();
      if (step === 'init') app = module.createNestApplication();
      pending.push(app[step]());
    }
    await turn();
    running.resolve();
    await Promise.all(pending);
    expect(bus.listenerCount()).toBe(0);
    await module.createNestApplication().init();
    bus.emit('sold', 'once');
    expect(module.get(Stock).heard).toEqual(['once']);
  },
);

it('init() after bus.close() rebinds the handlers of the closed bus only', async () => {
  class Audit {
    @OnEvent('noted', { bus: 'audit' }) note() {}
  }
  const imports = [TypedEventsModule.forRoot({ name: 'audit' })];
  const { module, bus } = await compiled({ imports, providers: [Stock, Audit] });
  await module.init();
  for (const round of [1, 2]) {
    await bus.close();
    await module.createNestApplication().init();
    bus.emit('sold', round);
  }
  expect(module.get(Stock).heard).toEqual([1, 2]);
  expect(module.get(getEmitterToken('audit')).listenerCount()).toBe(1);
});

it.each([
  [['close', 'init', 'close', 'init']],
  [['bus.close', 'init']],
  [['bus.close', 'init', 'close', 'init']],
])(
  'calling %j without awaiting each call leaves the bus open with each handler bound once',
  async (steps) => {
    const running = deferred();
    const { module, bus, logs } = await compiled({ providers: [Stock] });
    let app = await module.createNestApplication().init();
    bus.on('slow', () => running.promise);
    bus.emit('slow');
    const pending = [];
    for (const step of steps) {
      if (step === 'init') app = module.createNestApplication();
      pending.push(step === 'bus.close' ? bus.close() : app[step]());
      await turn();
    }
    running.resolve();
    await Promise.all(pending);
    bus.emit('sold', 'once');
    expect(module.get(Stock).heard).toEqual(['once']);
    expect(logs.warn).toEqual([]);
    expect(logs.error).toEqual([]);
  },
);

it('an app.close() interrupted by init() does not reject waitFor() calls in the restarted app', async () => {
  const stopped = deferred();
  const { transport } = fakeTransport({ stop: () => stopped.promise });
  const { module, bus } = await compiled({}, { transport, shutdownTimeout: 10 });
  const pending = [];
  for (const step of ['close', 'init', 'close', 'init']) {
    pending.push(module.createNestApplication()[step]());
    await turn();
  }
  stopped.resolve();
  await Promise.all(pending);
  await expect(bus.waitFor('nothing', { timeout: 100 })).rejects.toThrow('Timed out');
});

it('a handler that awaits app.close() does not deadlock an init() that is waiting for the handler', async () => {
  const mayClose = deferred();
  class Fatal {
    @OnEvent('fatal') async stop(app) {
      await mayClose.promise;
      await app.close();
    }
  }
  const limits = { shutdownTimeout: Infinity };
  const { module, bus, logs } = await compiled({ providers: [Fatal] }, limits);
  const first = module.createNestApplication();
  const second = module.createNestApplication();
  await first.init();
  const handled = bus.emitAsync('fatal', second);
  const closed = first.close();
  const started = turn().then(() => second.init());
  await turn()
    .then(turn)
    .then(() => mayClose.resolve());
  await Promise.all([handled, closed, started]);
  expect(logs.warn).toEqual([expect.stringContaining('Fatal.stop on "fatal" awaits close()')]);
});

it.each(['app', 'bus'])(
  "init() restarts the bus after the transport's stop() threw during %s.close()",
  async (who) => {
    const { transport, steps } = fakeTransport({ stop: failingOnce() });
    const { module, bus } = await compiled({ providers: [Stock] }, { transport });
    const app = await module.createNestApplication().init();
    await (who === 'app' ? app : bus).close().catch(() => {});
    await module.createNestApplication().init();
    bus.emit('sold', 'once');
    expect(module.get(Stock).heard).toEqual(['once']);
    expect(steps.filter((step) => /open|close/.test(step))).toEqual(['open', 'close', 'open']);
  },
);

it('init() logs the error of a previous close() that failed', async () => {
  const { transport } = fakeTransport({ stop: failingOnce() });
  const { module, logs } = await compiled({}, { transport });
  await module.close().catch(() => {});
  await module.createNestApplication().init();
  expect(logs.error).toEqual([
    expect.stringMatching(/^The close before this startup failed.*once/),
  ]);
});

it('init() after a failed restart rebinds a handler with an empty concurrency queue', async () => {
  class Mail {
    sent = [];
    @OnEvent('due', { concurrency: 1 }) send(n) {
      return this.sent.push(n) === 1 ? never() : undefined;
    }
  }
  let beforeOpen = () => {};
  const { transport } = fakeTransport();
  const options = {
    transport: {
      open: () => {
        beforeOpen();
        return transport.open();
      },
    },
    onError() {},
  };
  const { module, bus } = await compiled({ providers: [Mail] }, options);
  await module.init();
  bus.emit('due', 1);
  await bus.close({ timeout: 0 });
  beforeOpen = failingOnce();
  await rejection(module.createNestApplication().init());
  await module.createNestApplication().init();
  bus.emit('due', 2);
  expect(module.get(Mail).sent).toEqual([1, 2]);
});

it.each(['app', 'bus'])(
  "%s.close() still drains queued calls when the transport's stop() throws",
  async (who) => {
    const running = deferred();
    const sent = [];
    const { transport, steps } = fakeTransport({ stop: failingOnce() });
    const { module, bus, logs } = await compiled({}, { transport });
    const app = await module.createNestApplication().init();
    bus.on('due', (n) => running.promise.then(() => sent.push(n)), { concurrency: 1 });
    for (const n of [1, 2, 3]) bus.emit('due', n);
    const closed = (who === 'app' ? app : bus).close().catch(() => {});
    expect(await isPending(closed)).toBe(true);
    running.resolve();
    await closed;
    expect(sent).toEqual([1, 2, 3]);
    expect(steps.at(-1)).toBe('close');
    expect(logs.warn).toEqual([]);
    expect(logs.error).toEqual([]);
    await module.createNestApplication().init();
  },
);

it.each(['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'])(
  'an event emitted in %s is delivered when init() interrupts app.close()',
  async (hook) => {
    const running = deferred();
    const { transport } = fakeTransport({ close: turn });
    const providers = [Stock, hooks({ [hook]: (bus) => bus.emit('sold', 'last') })];
    const { module, bus, logs } = await compiled({ providers }, { transport });
    const app = await module.createNestApplication().init();
    bus.on('slow', () => running.promise);
    bus.emit('slow');
    const closed = app.close();
    await turn();
    const started = module.createNestApplication().init();
    await turn();
    running.resolve();
    await Promise.all([closed, started]);
    expect(module.get(Stock).heard).toEqual(['last']);
    expect(logs.warn).toEqual([]);
    expect(logs.error).toEqual([]);
  },
);

it('events are delivered while init() waits for a listener started during app.close()', async () => {
  const flushed = deferred();
  const sending = deferred();
  const sent = [];
  const providers = [hooks({ onModuleDestroy: (bus) => bus.emit('flush') })];
  const { module, bus, logs } = await compiled({ providers });
  const app = await module.createNestApplication().init();
  bus.on('flush', () => flushed.promise);
  bus.on('due', (n) => sending.promise.then(() => sent.push(n)), { concurrency: 1 });
  const closed = app.close();
  await turn();
  const started = module.createNestApplication().init();
  await turn();
  for (const n of [1, 2, 3]) bus.emit('due', n);
  for (const step of [flushed, sending]) await turn().then(() => step.resolve());
  await Promise.all([closed, started]);
  expect(sent).toEqual([1, 2, 3]);
  expect(logs.warn).toEqual([]);
  expect(logs.error).toEqual([]);
});

it("init() during app.close() rejects a listener's pending waitFor() instead of waiting", async () => {
  const { module, bus } = await compiled({}, { shutdownTimeout: 60_000 });
  const app = await module.createNestApplication().init();
  bus.on('placed', () => rejection(bus.waitFor('paid')));
  const handled = bus.emitAsync('placed');
  const closed = app.close();
  await turn();
  await Promise.all([closed, module.createNestApplication().init()]);
  expect(await handled).toMatchObject([{ name: 'BusClosedError' }]);
});

it('a queued close() resolves when init() is called during shutdown', async () => {
  const destroyed = deferred();
  const delays = [destroyed.promise];
  const providers = [hooks({ onModuleDestroy: () => delays.pop() })];
  const { module } = await compiled({ providers });
  const app = await module.createNestApplication().init();
  const slow = app.close();
  await turn();
  const quick = module.close();
  expect(await isPending(quick)).toBe(true);
  await module.createNestApplication().init();
  expect(await isPending(quick)).toBe(false);
  destroyed.resolve();
  await slow;
});

it('init() during app.close() stops waiting for a listener that cannot finish until onModuleInit runs again', async () => {
  const running = deferred();
  const failures = [];
  let onInit = () => {};
  const providers = [hooks({ onModuleInit: () => onInit() })];
  const options = { shutdownTimeout: 5000, onError: (error) => failures.push(error.message) };
  const { module, bus, logs } = await compiled({ providers }, options);
  const app = await module.createNestApplication().init();
  bus.on('slow', () => running.promise);
  bus.emit('slow');
  onInit = running.resolve;
  const closed = app.close();
  await turn();
  await Promise.all([closed, module.createNestApplication().init()]);
  expect(failures).toEqual([expect.stringContaining('went on for a new startup without')]);
  expect(logs.warn).toEqual([expect.stringMatching(/for a new startup without.*"slow"/)]);
});
