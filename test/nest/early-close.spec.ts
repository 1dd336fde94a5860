import { expect, it } from '@jest/globals';
import { Controller, UseGuards } from '@nestjs/common';
import {
  getEmitterToken,
  InjectEmitter,
  OnEvent,
  TypedEventBus,
  TypedEventsModule,
} from 'nestjs-typed-events';
import { boot, compiled, hooks, keptLogs, testingModule } from '../support/app.js';
import { deferred, never, throwing } from '../support/helpers.js';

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

it.each([
  ['a class', Stock],
  ['a value', { provide: 'stock', useValue: new Stock() }],
  [
    'a factory that runs after the close',
    { provide: 'stock', useFactory: () => new Stock(), inject: ['factory'] },
  ],
])('logs the loss for a handler of %s, also after an awaited emit', async (_, provider) => {
  const closing = factory(async (bus) => {
    bus.emit('unheard');
    await bus.emitAsync('sold');
    await bus.close();
  });
  const { app, logs } = await boot({ providers: [provider, closing] });
  await app.close();
  expect(logs.error.filter((line) => !line.startsWith('An awaited emit'))).toEqual([
    '"sold" is held for handlers that have not run, and is lost with all else that was kept for ' +
      'them, since the bus "default" is closing. Call "await app.init()" before any close().',
  ]);
});

it('logs the loss of each bus, and none where no handler listens', async () => {
  class Audit {
    @OnEvent('noted', { bus: 'audit' }) note() {}
  }
  const imports = ['audit', 'quiet'].map((name) => TypedEventsModule.forRoot({ name }));
  const { module, bus, logs } = await compiled({ imports, providers: [Stock, Audit] });
  bus.emit('sold');
  for (const name of ['audit', 'quiet']) module.get(getEmitterToken(name)).emit('noted');
  await module.close();
  expect(logs.error.sort()).toEqual([
    expect.stringMatching(/^"noted" is held.*"audit"/),
    expect.stringMatching(/^"sold" is held.*"default"/),
  ]);
});

it('logs the loss although a hook cuts the close short', async () => {
  const failures = [new Error('no')];
  const failing = hooks({ onModuleDestroy: () => failures.length && throwing(failures.pop())() });
  const { module, bus, logs } = await compiled({ providers: [Stock, failing] });
  bus.emit('sold');
  await module.close().catch(() => {});
  expect(logs.error).toEqual([expect.stringContaining('is lost')]);
});

it("answers a shutdown hook's wait with no event or rejection of the startup, but a retained one", async () => {
  let answers;
  const flushing = hooks({
    async onModuleDestroy(bus) {
      bus.emit('flushed', 'too soon');
      bus.reject('refused late', new Error('too soon'));
      const names = ['flushed', 'refused', 'refused late'];
      const waits = [...names, 'kept'].map((name) => bus.waitFor(name));
      for (const name of [...names, 'kept']) bus.emit(name, 'fresh');
      answers ??= await Promise.all(waits);
    },
  });
  const { module, bus } = await compiled({ providers: [flushing] }, { retain: ['kept'] });
  for (const name of ['flushed', 'kept']) bus.emit(name, 'early');
  bus.reject('refused', new Error('early'));
  await module.close();
  expect(answers).toEqual(['fresh', 'fresh', 'fresh', 'early']);
});

it.each(['emit', 'emitAsync'])(
  'logs as lost what a hook gives to %s in an app that never started',
  async (emit) => {
    const farewell = hooks({ onModuleDestroy: (bus) => bus[emit]('sold') });
    const { module, logs } = await compiled({ providers: [Stock, farewell] });
    await module.close();
    expect(logs.error).toEqual([expect.stringMatching(/^"sold" is held.*await app.init/)]);
  },
);

it('logs no loss for the handler of a class that a value has replaced', async () => {
  const { logs, logger } = keptLogs();
  const builder = testingModule({ providers: [Stock] }).setLogger(logger);
  const module = await builder
    .overrideProvider(Stock)
    .useValue({ take() {} })
    .compile();
  module.get(TypedEventBus).emit('sold');
  await module.close();
  expect(logs.error).toEqual([]);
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

it('logs the loss for a handler of a guard', async () => {
  @Controller()
  @UseGuards(
    class extends Stock {
      canActivate = () => true;
    },
  )
  class Orders {}
  const { module, bus, logs } = await compiled({ controllers: [Orders] });
  bus.emit('sold');
  await module.close();
  expect(logs.error).toEqual([expect.stringContaining('is lost')]);
});

it('does not wait for a transaction that holds nothing for a handler', async () => {
  const { module, bus, logs } = await compiled({}, { shutdownTimeout: 10 });
  void bus.transaction(() => bus.emitAsync('unheard').then(never));
  await module.close();
  expect([logs.warn, logs.error]).toEqual([[], []]);
});
