import { expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import FakeTimers from '@sinonjs/fake-timers';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, hooks } from '../support/app.js';
import { deferred, never, rejection, turn, work } from '../support/helpers.js';

it('app.close() handles every event from a poller that stops in onModuleDestroy', async () => {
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
  expect(app.get(Poller).handled).toEqual(app.get(Poller).emitted);
  expect(logs.warn).toEqual([]);
});

it.each(['emit', 'emitSerial', 'publish'])(
  'app.close() lets a chain of follow-up %s() calls finish before onModuleDestroy, even if the chain outlasts shutdownTimeout and unrelated events keep arriving',
  async (method) => {
    let left = 8;
    let leftAtDestroy;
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
    expect(leftAtDestroy).toBe(0);
    expect(logs.warn).toEqual([]);
  },
);

it('app.close() stops waiting for an endless event chain, with a warning that names the listener', async () => {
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

it('shutdownTimeout applies per call: app.close() abandons a stuck call but waits for a newer call', async () => {
  const release = deferred();
  const steps = [];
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

it('app.close() without a server lets a waitFor() with a timeout finish before onApplicationShutdown', async () => {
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

it('app.close() rejects pending waitFor() calls after the last shutdown hook', async () => {
  const steps = [];
  const { app, bus, logs } = await boot(
    { providers: [hooks({ onApplicationShutdown: () => turn().then(() => steps.push('hook')) })] },
    { shutdownTimeout: 20, waitTimeout: 60_000 },
  );
  const waits = [bus.waitFor('open'), bus.waitFor('timed', { timeout: 60_000 })];
  for (const wait of waits) wait.catch(({ name }) => steps.push(name));
  await app.close();
  expect(steps).toEqual(['hook', 'BusClosedError', 'BusClosedError']);
  // Only the wait with an explicit timeout delays the shutdown, so the warning omits "open".
  expect(logs.warn).toEqual([expect.stringContaining('the waits for "timed". Cancel them')]);
});

it('concurrent app.close() calls keep the bus open until the last shutdown hook has run', async () => {
  const heard = jest.fn();
  const flushes = [];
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
  expect(heard).toHaveBeenCalledTimes(calls);
  expect(flushes).toEqual(Array(calls).fill('ok'));
  expect(logs.warn).toEqual([]);
  expect(() => bus.on('a', heard)).toThrow('the bus is closed');
  // Nest 10 and 11 run the hooks again when the app is closed after the test.
  Object.assign(app.get(service.provide), {
    beforeApplicationShutdown() {},
    onApplicationShutdown() {},
  });
});

it('a second app.close() closes the bus after an error in onModuleDestroy made the first app.close() fail', async () => {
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
  [
    'Jest',
    () => {
      jest.useFakeTimers();
      return () => jest.useRealTimers();
    },
  ],
  [
    'fake-timers',
    () =>
      FakeTimers.install({ toFake: ['setTimeout', 'clearTimeout', 'setImmediate', 'Date'] })
        .uninstall,
  ],
])('shutdownTimeout still ends app.close() under fake timers from %s', async (_, fake) => {
  const { app, bus, logs } = await boot({}, { shutdownTimeout: 20 });
  bus.on('joined', () => work(60_000));
  bus.observe('a').subscribe();
  const restore = fake();
  bus.emit('joined');
  await app.close().finally(restore);
  expect(logs.warn).toEqual([expect.stringContaining('after 20 ms')]);
});

it('app.close() warns instead of deadlocking when an @OnEvent handler awaits app.close()', async () => {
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

it('the shutdownTimeout warning suggests "void app.close()" when a listener returns app.close()', async () => {
  const { app, bus, logs } = await boot({}, { shutdownTimeout: 20 });
  bus.on('fatal', () => app.close());
  await bus.emitAsync('fatal');
  expect(logs.warn).toEqual([expect.stringMatching(/awaits close\(\) itself.*void app.close/)]);
});
