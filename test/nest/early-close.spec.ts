import { expect, it } from '@jest/globals';
import { InjectEmitter, OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { boot, compiled, hooks } from '../support/app.js';
import { deferred, turn } from '../support/helpers.js';
import { fakeTransport } from '../support/transport.js';

class Stock {
  heard = [];
  @OnEvent('sold') take(value) {
    this.heard.push(value);
  }
}

const factory = (useFactory, provide = 'factory') => ({
  provide,
  useFactory,
  inject: [TypedEventBus],
});

it('gives the handlers what was kept for them, if they are bound while the bus is closing', async () => {
  const running = deferred();
  let closed;
  const closing = factory((bus) => {
    bus.on('slow', () => running.promise);
    bus.emit('slow');
    bus.emit('sold', 'before');
    closed = bus.close();
    bus.emit('sold', 'during');
  });
  const { app, bus, logs } = await boot({ providers: [Stock, closing] });
  expect(app.get(Stock).heard).toEqual(['before', 'during']);
  await expect(bus.waitFor('sold', { timeout: 0 })).rejects.toThrow('Timed out');
  running.resolve();
  await closed;
  expect([bus.listenerCount(), logs.error, logs.warn]).toEqual([0, [], []]);
});

it('logs as lost what was kept for them, if it has closed by then, and starts afresh', async () => {
  const closing = factory((bus) => (bus.emit('sold', 'lost'), bus.close()));
  const { app, bus, logs } = await boot({ providers: [Stock, closing] });
  bus.emit('sold', 'later');
  expect(app.get(Stock).heard).toEqual(['later']);
  expect(logs.error).toEqual([expect.stringMatching(/^"sold" is held for handlers that have not/)]);
});

it('logs as lost what a hook emits for the handlers of an app that never started', async () => {
  const farewell = hooks({ onModuleDestroy: (bus) => bus.emit('sold') });
  const { module, logs } = await compiled({ providers: [Stock, farewell] });
  await module.close();
  expect(logs.error).toEqual([expect.stringMatching(/^"sold" is held.*await app.init/)]);
});

it('throws an error event on a bus that closed before its handler was bound', async () => {
  class Alarm {
    @OnEvent('error') ring() {}
  }
  const { module, bus } = await compiled({ providers: [Alarm] });
  await module.close();
  expect(() => bus.emit('error', new Error('fire'))).toThrow('fire');
});

it('keeps the early events of a bus that is built after another has closed', async () => {
  class Audit {
    heard = [];
    constructor(@InjectEmitter('audit') bus: TypedEventBus) {
      bus.emit('built', 'early');
    }
    @OnEvent('built', { bus: 'audit' }) note(value) {
      this.heard.push(value);
    }
  }
  const afterClose = { inject: [TypedEventBus], useFactory: (bus) => bus.close().then(() => ({})) };
  const { app } = await boot({
    imports: [TypedEventsModule.forRootAsync({ name: 'audit', ...afterClose })],
    providers: [Audit],
  });
  expect(app.get(Audit).heard).toEqual(['early']);
});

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
