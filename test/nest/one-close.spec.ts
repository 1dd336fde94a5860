import { expect, it } from '@jest/globals';
import { boot, hooks } from '../support/app.js';
import { deferred, never, turn, watchedBus } from '../support/helpers.js';

it.each(['bus, bus', 'app, bus', 'bus, app', 'bus, app, bus, app'])(
  'overlapping close() calls, made on %s in that order, all resolve only after the running listener finishes',
  async (owners) => {
    const order = owners.split(', ');
    const steps = [];
    const running = deferred();
    const started = await boot(
      { providers: [hooks({ onApplicationShutdown: () => steps.push('hook') })] },
      { shutdownTimeout: Infinity },
    );
    const { bus, logs } = started;
    bus.on('a', () => running.promise.then(() => steps.push('listener')));
    bus.emit('a');
    const closes = [];
    for (const owner of order) {
      closes.push(
        started[owner]
          .close()
          .then(() => ({ firstStep: steps[0], listeners: bus.listenerCount() })),
      );
      await turn();
    }
    running.resolve();
    expect(await Promise.all(closes)).toEqual(
      order.map(() => ({ firstStep: 'listener', listeners: 0 })),
    );
    expect(steps.includes('hook')).toEqual(order.includes('app'));
    expect(logs.warn).toEqual([]);
  },
);

it.each(['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'])(
  '%s can await bus.close() without deadlocking app.close()',
  async (hook) => {
    const counts = [];
    const close = (bus) => bus.close().then(() => counts.push(bus.listenerCount()));
    const { app, bus } = await boot(
      { providers: [hooks({ [hook]: close })] },
      { shutdownTimeout: Infinity },
    );
    bus.on('a', turn);
    bus.emit('a');
    await app.close();
    expect(counts).toEqual([0]);
  },
);

it('concurrent close() calls all end at the shortest timeout, with a single warning', async () => {
  const { app, bus, logs } = await boot({}, { shutdownTimeout: Infinity });
  bus.on('a', never);
  bus.emit('a');
  await Promise.all([app.close(), bus.close({ timeout: 1 }), bus.close({ timeout: 1 })]);
  expect(logs.warn).toEqual([expect.stringContaining('after 1 ms')]);
});

it('concurrent bus.close() calls resolve after a single stop() and close() of the transport', async () => {
  const steps = [];
  const step = (name) => () => turn().then(() => void steps.push(name));
  const connection = { ready: async () => {}, stop: step('stop'), close: step('close') };
  const { bus } = watchedBus({ transport: { open: () => connection } });
  await Promise.all([1, 2].map(() => bus.close().then(() => steps.push('settled'))));
  expect(steps).toEqual(['stop', 'close', 'settled', 'settled']);
});
