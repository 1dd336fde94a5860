import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { ConsoleLogger, Injectable, Logger, Scope } from '@nestjs/common';
import { LazyModuleLoader, ModulesContainer, NestFactory } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { HandlerDiscovery, OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { recordEvents } from 'nestjs-typed-events/testing';
import { boot, closedAfterTest, moduleOf } from '../support/app.js';
import { deferred, never, throwing, turn } from '../support/helpers.js';

afterEach(() => void jest.restoreAllMocks());

class Mail {
  @OnEvent('a') send() {
    return 'sent';
  }
}

it("shows the three usual mistakes through a testing module's own logger", async () => {
  const write = jest.spyOn(process.stderr, 'write').mockImplementation(() => true);
  const imports = [TypedEventsModule.forRoot({ shutdownTimeout: 1 })];
  const compile = (...providers) => Test.createTestingModule({ imports, providers }).compile();
  const [uninitialised, doubled] = [await compile(Mail), await compile(TypedEventBus)];
  await uninitialised.get(TypedEventBus).emitAsync('a');
  await (await doubled.init()).close();
  const stuck = await (await compile()).init();
  stuck.get(TypedEventBus).on('a', never);
  stuck.get(TypedEventBus).emit('a');
  await Promise.all([stuck.close(), uninitialised.close()]);
  expect(write.mock.calls.join()).toMatch(/app.init.*makes a second bus.*never failed on "a"/s);
});

it.each([[false], [[]]])('prints a failure although the logger is %j', async (logger: any) => {
  const error = jest.spyOn(console, 'error').mockImplementation(() => {});
  Logger.overrideLogger(new ConsoleLogger());
  const root = moduleOf({ imports: [TypedEventsModule.forRoot()] });
  const bus = closedAfterTest(await NestFactory.createApplicationContext(root, { logger })).get(
    TypedEventBus,
  );
  bus.on('a', throwing(new Error('mail server is down')));
  bus.emit('a', 'secret');
  expect(error.mock.calls).toEqual([[expect.stringMatching(/failed on "a".*mail server is down/)]]);
});

describe('an override with a decorator of its own', () => {
  it.each([
    ['user.created', 'user.*', [1, 1, 0]],
    ['user.created', ['user.created', 'admin.created'], [1, 0, 1]],
    ['user.*', 'user.created', [1, 1, 0]],
    ['user.*', '*.created', [1, 1, 1]],
    ['user.created', 'admin.created', [1, 0, 1]],
  ])('runs once for each event: %j and %j', async (inherited: any, own: any, counts) => {
    for (const options of [{}, { group: 'g' }]) {
      for (const scope of [Scope.DEFAULT, Scope.REQUEST]) {
        class Base {
          @OnEvent(inherited, options) notify() {}
        }
        @Injectable({ scope })
        class Child extends Base {
          @OnEvent(own) notify() {}
        }
        const { bus } = await boot({ providers: [Child] });
        const names = ['user.created', 'user.deleted', 'admin.created'];
        const results = await Promise.all(names.map((name) => bus.emitAsync(name)));
        expect(results.map(({ length }) => length)).toEqual(counts);
      }
    }
  });
});

it.each([
  ['useClass', { useClass: Mail }],
  ['useFactory', { useFactory: () => new Mail() }],
])('warns of a class that is provided again through %s', async (_, recipe) => {
  const again = { provide: 'mailer', ...recipe };
  const here = await boot({ providers: [Mail, again] });
  expect(here.logs.warn).toEqual([expect.stringMatching(/both "Mail" and "mailer".*useExisting/)]);
  const there = await boot({ providers: [Mail], imports: [moduleOf({ providers: [again] })] });
  expect(there.logs.warn).toEqual([expect.stringContaining('both AppModule and FeatureModule')]);
  expect(await there.bus.emitAsync('a')).toEqual(['sent', 'sent']);
});

describe('lazy modules', () => {
  const loadAndEmit = async (app, module) => {
    await app.get(LazyModuleLoader).load(() => module);
    await app.get(HandlerDiscovery).scan();
    return app.get(TypedEventBus).emitAsync('a');
  };

  it('do not bind again the handlers of a module that they import', async () => {
    const shared = moduleOf({ providers: [Mail] }, 'MailModule');
    const { app, logs } = await boot({ imports: [shared] });
    for (const name of ['One', 'Two']) {
      expect(await loadAndEmit(app, moduleOf({ imports: [shared] }, name))).toEqual(['sent']);
    }
    expect(logs.warn).toEqual([]);
  });

  it.each(['at once', 'later', 'through another'])(
    'lose no event if loaded again %s',
    async (when) => {
      const [asked, answer] = [deferred(), deferred()];
      const useFactory = () => (asked.resolve(), answer.promise.then(() => new Mail()));
      const lazy = moduleOf({ providers: [{ provide: Mail, useFactory }] });
      const { app } = await boot({});
      const first = loadAndEmit(app, lazy);
      if (when !== 'at once') await asked.promise;
      const second = loadAndEmit(
        app,
        when === 'through another' ? moduleOf({ imports: [lazy] }, 'Other') : lazy,
      );
      await turn();
      answer.resolve();
      expect(await Promise.all([first, second])).toEqual([['sent'], ['sent']]);
    },
  );
});

it("records a unit test's module, which provides the bus by its class", async () => {
  const module = await Test.createTestingModule({ providers: [TypedEventBus] }).compile();
  const events = recordEvents(module);
  module.get(TypedEventBus).emit('a', 1);
  expect(events.payloads('a')).toEqual([1]);
});

it('says at boot what no longer holds if Nest ignores the order of its modules', async () => {
  const sound = await boot({});
  const [module] = sound.app.get(ModulesContainer).values();
  const prototype = Object.getPrototypeOf(module);
  const { set } = Object.getOwnPropertyDescriptor(prototype, 'distance');
  jest.spyOn(prototype, 'distance', 'set').mockImplementation(function (value) {
    if (value !== Infinity && value !== -1) set.call(this, value);
  });
  const { logs } = await boot({});
  expect([sound.logs.error, logs.error]).toEqual([
    [],
    [expect.stringMatching(/does not run the hooks.*shutdown may/)],
  ]);
});
