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

it('handlers that are bound during bus.close() still receive the buffered startup events', async () => {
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
  expect(bus.listenerCount()).toBe(0);
  expect(logs.error).toEqual([]);
  expect(logs.warn).toEqual([]);
});

it('buffered startup events are logged as lost when bus.close() finishes before handlers are bound', async () => {
  const closing = factory((bus) => {
    bus.emit('sold', 'lost');
    return bus.close();
  });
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
])(
  "bus.close() before init() logs an emitAsync() event as lost when the handler's provider is %s",
  async (_, provider) => {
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
  },
);

it('close() before init() logs undelivered events as lost only on the buses that have a handler for those events', async () => {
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

it('close() before init() logs lost events even if onModuleDestroy throws', async () => {
  const failures = [new Error('no')];
  const failing = hooks({ onModuleDestroy: () => failures.length && throwing(failures.pop())() });
  const { module, bus, logs } = await compiled({ providers: [Stock, failing] });
  bus.emit('sold');
  await module.close().catch(() => {});
  expect(logs.error).toEqual([expect.stringContaining('is lost')]);
});

it('waitFor() in a shutdown hook ignores emit() and reject() calls made during startup, unless the event is retained', async () => {
  let answers;
  const flushing = hooks({
    async onModuleDestroy(bus) {
      bus.emit('flushed', 'too soon');
      bus.reject('refused late', new Error('too soon'));
      const names = ['flushed', 'refused', 'refused late'];
      const waits = [...names, 'kept'].map((name) => bus.waitFor(name));
      for (const name of [...names, 'kept']) bus.emit(name, 'fresh');
      // Older versions of Nest run this hook again when the test's clean-up closes the app.
      if (answers !== undefined) return;
      const [flushed, refused, refusedLate, kept] = await Promise.all(waits);
      answers = { flushed, refused, refusedLate, kept };
    },
  });
  const { module, bus } = await compiled({ providers: [flushing] }, { retain: ['kept'] });
  for (const name of ['flushed', 'kept']) bus.emit(name, 'early');
  bus.reject('refused', new Error('early'));
  await module.close();
  expect(answers).toEqual({
    flushed: 'fresh',
    refused: 'fresh',
    refusedLate: 'fresh',
    kept: 'early',
  });
});

it.each(['emit', 'emitAsync'])(
  'close() before init() logs an event as lost when onModuleDestroy sends the event with %s()',
  async (emit) => {
    const farewell = hooks({ onModuleDestroy: (bus) => bus[emit]('sold') });
    const { module, logs } = await compiled({ providers: [Stock, farewell] });
    await module.close();
    expect(logs.error).toEqual([expect.stringMatching(/^"sold" is held.*await app.init/)]);
  },
);

it('close() before init() logs no lost event for a handler that overrideProvider() replaced', async () => {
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

it('emit("error") throws on a bus that closed before the error handler was bound', async () => {
  class Alarm {
    @OnEvent('error') ring() {}
  }
  const { module, bus } = await compiled({ providers: [Alarm] });
  await module.close();
  expect(() => bus.emit('error', new Error('fire'))).toThrow('fire');
});

it('a bus created after another bus has closed still buffers startup events', async () => {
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

it('close() before init() logs a lost event when the handler is on a guard', async () => {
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

it('close() before init() does not wait for an open transaction whose events have no handler', async () => {
  const { module, bus, logs } = await compiled({}, { shutdownTimeout: 10 });
  void bus.transaction(() => bus.emitAsync('unheard').then(never));
  await module.close();
  expect(logs.warn).toEqual([]);
  expect(logs.error).toEqual([]);
});
