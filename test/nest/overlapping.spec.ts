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

/** Throws at its first call only. */
function failingOnce() {
  const failures = [new Error('once')];
  return () => failures.length > 0 && throwing(failures.pop())();
}

it("leaves a new startup's waits alone when the transport of the last has closed", async () => {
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

it('lets a running listener finish, if the app is initialised in the middle of its close', async () => {
  const [running, steps] = [deferred(), []];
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
  expect([steps, logs.warn, logs.error]).toEqual([['listener', 'init'], [], []]);
});

it.each(
  [
    ['init', 'close'],
    ['init', 'init', 'close'],
    ['init', 'close', 'init', 'close'],
  ].map((s) => [s]),
)(
  'ends closed after %j in the middle of a close, and then binds each handler once',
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

it('binds the handlers again at an init after bus.close(), and none twice on another bus', async () => {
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
])('ends open after %j, with each handler bound once', async (steps) => {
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
  expect([module.get(Stock).heard, logs.warn, logs.error]).toEqual([['once'], [], []]);
});

it("leaves nothing of an overtaken close to end the new app's waits", async () => {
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

it('does not wait for a handler that awaits close() while an init waits for that handler', async () => {
  const mayClose = deferred();
  class Fatal {
    @OnEvent('fatal') async stop(app) {
      await mayClose.promise;
      await app.close();
    }
  }
  const limits = { shutdownTimeout: Infinity };
  const { module, bus, logs } = await compiled({ providers: [Fatal] }, limits);
  const [first, second] = [module.createNestApplication(), module.createNestApplication()];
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
  "starts again after the transport's stop has failed %s.close()",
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

it('logs the failure of a close that an init has to finish', async () => {
  const { transport } = fakeTransport({ stop: failingOnce() });
  const { module, logs } = await compiled({}, { transport });
  await module.close().catch(() => {});
  await module.createNestApplication().init();
  expect(logs.error).toEqual([
    expect.stringMatching(/^The close before this startup failed.*once/),
  ]);
});

it('binds them again at a second try, and with no call of the last run in their queue', async () => {
  class Mail {
    sent = [];
    @OnEvent('due', { concurrency: 1 }) send(n) {
      return this.sent.push(n) === 1 ? never() : undefined;
    }
  }
  let beforeOpen = () => {};
  const { transport } = fakeTransport();
  const options = { transport: { open: () => (beforeOpen(), transport.open()) }, onError() {} };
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
  "drains and closes in %s.close() although the transport's stop fails",
  async (who) => {
    const [running, sent] = [deferred(), []];
    const { transport, steps } = fakeTransport({ stop: failingOnce() });
    const { module, bus, logs } = await compiled({}, { transport });
    const app = await module.createNestApplication().init();
    bus.on('due', (n) => running.promise.then(() => sent.push(n)), { concurrency: 1 });
    for (const n of [1, 2, 3]) bus.emit('due', n);
    const closed = (who === 'app' ? app : bus).close().catch(() => {});
    expect(await isPending(closed)).toBe(true);
    running.resolve();
    await closed;
    expect([sent, steps.at(-1), logs.warn, logs.error]).toEqual([[1, 2, 3], 'close', [], []]);
    await module.createNestApplication().init();
  },
);

it.each(['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'])(
  'delivers what %s emits in a close that an init has overtaken',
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
    expect([module.get(Stock).heard, logs.warn, logs.error]).toEqual([['last'], [], []]);
  },
);

it('delivers what is emitted while an init waits for a listener of the close', async () => {
  const [flushed, sending, sent] = [deferred(), deferred(), []];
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
  expect([sent, logs.warn, logs.error]).toEqual([[1, 2, 3], [], []]);
});

it('does not hold an init for a listener of the close that is blocked in a wait', async () => {
  const { module, bus } = await compiled({}, { shutdownTimeout: 60_000 });
  const app = await module.createNestApplication().init();
  bus.on('placed', () => rejection(bus.waitFor('paid')));
  const handled = bus.emitAsync('placed');
  const closed = app.close();
  await turn();
  await Promise.all([closed, module.createNestApplication().init()]);
  expect(await handled).toMatchObject([{ name: 'BusClosedError' }]);
});

it('ends a close that waits for another, if an init overtakes both', async () => {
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

it('starts without a listener of the close that only the new startup can end', async () => {
  const [running, failures] = [deferred(), []];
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
