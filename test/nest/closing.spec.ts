import { expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import FakeTimers from '@sinonjs/fake-timers';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, hooks } from '../support/app.js';
import { deferred, never, rejection, turn, work } from '../support/helpers.js';

it('lets a poller stop in onModuleDestroy, and handles all that it emitted', async () => {
  @Injectable()
  class Poller {
    emitted = 0;
    handled = 0;
    timer;
    constructor(readonly bus: TypedEventBus) {}
    onModuleInit() {
      this.timer = setInterval(() => this.bus.emit('poll', ++this.emitted), 5);
    }
    onModuleDestroy() {
      clearInterval(this.timer);
    }
    @OnEvent('poll') async handle() {
      await work(40);
      this.handled++;
    }
  }
  const { app, bus, logs } = await boot({ providers: [Poller] }, { shutdownTimeout: Infinity });
  await bus.waitFor('poll', { match: 3 });
  await app.close();
  expect([app.get(Poller).handled, logs.warn]).toEqual([app.get(Poller).emitted, []]);
});

it.each(['emit', 'emitSerial', 'publish'])(
  'follows a chain of %s that outlasts the timeout, under traffic, before the destroy hooks',
  async (method) => {
    let [left, leftAtDestroy] = [8, undefined];
    const onModuleDestroy = () => {
      leftAtDestroy = left;
      clearInterval(traffic);
    };
    const { app, bus, logs } = await boot(
      { providers: [hooks({ onModuleDestroy })] },
      { shutdownTimeout: 400 },
    );
    bus.on('noise', () => work(30));
    bus.on('link', turn);
    bus.on('link', async () => {
      await work(70);
      if (--left > 0) void bus[method]('link');
    });
    const traffic = setInterval(() => bus[method]('noise'), 5);
    void bus[method]('link');
    await app.close();
    expect([leftAtDestroy, logs.warn]).toEqual([0, []]);
  },
);

it('stops following a chain without end, and says that it was left running', async () => {
  const { app, bus, logs } = await boot({}, { shutdownTimeout: 100 });
  bus.on('tick', async function again() {
    await work(5);
    bus.emit('tick');
  });
  bus.emit('tick');
  await app.close();
  expect(logs.warn).toContainEqual(expect.stringMatching(/are running: again on "tick".*Stop it/));
  await bus.idle();
});

it('gives up on a stuck call, and not on a young one beside it', async () => {
  const [release, steps] = [deferred(), []];
  const destroy = hooks({ onModuleDestroy: () => steps.push('destroy') });
  const { app, bus, logs } = await boot({ providers: [destroy] }, { shutdownTimeout: 500 });
  bus.on('stuck', never);
  bus.on('young', () => release.promise.then(() => steps.push('young')));
  bus.emit('stuck');
  const closed = app.close();
  await work(400).then(() => bus.emit('young'));
  await work(200).then(() => release.resolve());
  await closed;
  expect(steps).toEqual(['young', 'destroy']);
  expect(logs.warn).toEqual([expect.stringMatching(/running: never on "stuck"\. /)]);
});

it('lets a wait with a timeout finish before the shutdown hooks, where there is no server', async () => {
  const steps = [];
  const { app, bus } = await boot({
    providers: [
      hooks({
        beforeApplicationShutdown: (bus) =>
          void work(30).then(() => bus.listenerCount('reply') && bus.emit('reply')),
        onApplicationShutdown: () => steps.push('hook'),
      }),
    ],
  });
  bus.on('answered', () => work(5).then(() => steps.push('follow-up')));
  bus.waitFor('reply', { timeout: 5000 }).then(() => bus.emit('answered'));
  await app.close();
  expect(steps).toEqual(['follow-up', 'hook']);
});

it('rejects floating waits after the last hook, and names one that it waited for', async () => {
  const steps = [];
  const { app, bus, logs } = await boot(
    { providers: [hooks({ onApplicationShutdown: () => turn().then(() => steps.push('hook')) })] },
    { shutdownTimeout: 20, waitTimeout: 60_000 },
  );
  const waits = [bus.waitFor('open'), bus.waitFor('timed', { timeout: 60_000 })];
  for (const wait of waits) wait.catch(({ name }) => steps.push(name));
  await app.close();
  expect(steps).toEqual(['hook', 'BusClosedError', 'BusClosedError']);
  expect(logs.warn).toEqual([expect.stringContaining('the waits for "timed". Cancel them')]);
});

it('closes once, last, under overlapping close() calls', async () => {
  const [heard, flushes] = [jest.fn(), []];
  let calls = 0;
  const service = hooks({
    beforeApplicationShutdown: async (bus) =>
      flushes.push(
        await bus.waitFor('flushed', {
          trigger: () => void turn().then(() => bus.emit('flushed', 'ok')),
        }),
      ),
    onApplicationShutdown: (bus) => work(20 * calls++).then(() => bus.emit('bye')),
  });
  const { app, bus, logs } = await boot({ providers: [service] });
  bus.on('bye', heard);
  await Promise.all([app.close(), app.close()]);
  expect([heard.mock.calls.length, flushes, logs.warn]).toEqual([
    calls,
    Array(calls).fill('ok'),
    [],
  ]);
  expect(() => bus.on('a', heard)).toThrow('the bus is closed');
  Object.assign(app.get(service.provide), {
    beforeApplicationShutdown() {},
    onApplicationShutdown() {},
  });
});

it('closes at a second try, after a hook has cut the first short', async () => {
  let tries = 0;
  const flaky = hooks({
    onModuleDestroy: () => (tries++ ? undefined : Promise.reject(new Error('no'))),
  });
  const { app, bus } = await boot({ providers: [flaky] }, { shutdownTimeout: 20 });
  const wait = rejection(bus.waitFor('a'));
  await app.close().catch(() => app.close());
  expect((await wait).name).toBe('BusClosedError');
});

it.each([
  ['Jest', () => (jest.useFakeTimers(), () => jest.useRealTimers())],
  [
    'fake-timers',
    () =>
      FakeTimers.install({ toFake: ['setTimeout', 'clearTimeout', 'setImmediate', 'Date'] })
        .uninstall,
  ],
])('ends by the timeout under the fake timers of %s', async (_, fake) => {
  const { app, bus, logs } = await boot({}, { shutdownTimeout: 20 });
  bus.on('joined', () => work(60_000));
  bus.observe('a').subscribe();
  const restore = fake();
  bus.emit('joined');
  await app.close().finally(restore);
  expect(logs.warn).toEqual([expect.stringContaining('after 20 ms')]);
});

it('does not wait for a handler that awaits close(), and names the fix', async () => {
  const done = deferred();
  class Admin {
    @OnEvent('fatal') async stop() {
      await app.close();
      done.resolve();
    }
  }
  const { app, bus, logs } = await boot({ providers: [Admin] }, { shutdownTimeout: 60_000 });
  bus.emit('fatal');
  await done.promise;
  expect(logs.warn).toEqual([
    expect.stringMatching(/^Admin.stop on "fatal" awaits close\(\).*void app.close/),
  ]);
});

it('names that cause too where it cannot see it', async () => {
  const { app, bus, logs } = await boot({}, { shutdownTimeout: 20 });
  bus.on('fatal', () => app.close());
  await bus.emitAsync('fatal');
  expect(logs.warn).toEqual([expect.stringMatching(/awaits close\(\) itself.*void app.close/)]);
});
