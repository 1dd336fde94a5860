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

describe("a testing module's default logger", () => {
  const compile = (...providers) =>
    Test.createTestingModule({
      imports: [TypedEventsModule.forRoot({ shutdownTimeout: 1 })],
      providers,
    }).compile();

  function captureStderr() {
    const write = jest.spyOn(process.stderr, 'write').mockImplementation(() => true);
    return () => write.mock.calls.join();
  }

  it('prints advice to call app.init() when emitAsync() comes before init()', async () => {
    const stderr = captureStderr();
    const module = await compile(Mail);
    await module.get(TypedEventBus).emitAsync('a');
    const printedBeforeClose = stderr();
    await module.close();
    expect(printedBeforeClose).toMatch(/app.init/);
  });

  it('prints that listing TypedEventBus in "providers" creates a second bus', async () => {
    const stderr = captureStderr();
    const module = await compile(TypedEventBus);
    await module.init();
    await module.close();
    expect(stderr()).toContain('makes a second bus');
  });

  it('prints the failure of a hung listener that close() abandons', async () => {
    const stderr = captureStderr();
    const module = await compile();
    await module.init();
    module.get(TypedEventBus).on('a', never);
    module.get(TypedEventBus).emit('a');
    await module.close();
    expect(stderr()).toContain('never failed on "a"');
  });
});

it.each([[false], [[]]])(
  'a listener failure goes to console.error when the Nest logger option is %j',
  async (logger: any) => {
    const error = jest.spyOn(console, 'error').mockImplementation(() => {});
    Logger.overrideLogger(new ConsoleLogger());
    const root = moduleOf({ imports: [TypedEventsModule.forRoot()] });
    const bus = closedAfterTest(await NestFactory.createApplicationContext(root, { logger })).get(
      TypedEventBus,
    );
    bus.on('a', throwing(new Error('mail server is down')));
    bus.emit('a', 'secret');
    expect(error.mock.calls).toEqual([
      [expect.stringMatching(/failed on "a".*mail server is down/)],
    ]);
  },
);

describe('a subclass that overrides an @OnEvent method and adds another @OnEvent', () => {
  it.each([
    ['user.created', 'user.*', { userCreated: 1, userDeleted: 1, adminCreated: 0 }],
    [
      'user.created',
      ['user.created', 'admin.created'],
      { userCreated: 1, userDeleted: 0, adminCreated: 1 },
    ],
    ['user.*', 'user.created', { userCreated: 1, userDeleted: 1, adminCreated: 0 }],
    ['user.*', '*.created', { userCreated: 1, userDeleted: 1, adminCreated: 1 }],
    ['user.created', 'admin.created', { userCreated: 1, userDeleted: 0, adminCreated: 1 }],
  ])(
    'runs the method once per matching event when the parent listens to %j and the subclass to %j',
    async (inherited: any, own: any, counts) => {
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
          const [userCreated, userDeleted, adminCreated] = results.map(({ length }) => length);
          expect({ userCreated, userDeleted, adminCreated }).toEqual(counts);
        }
      }
    },
  );
});

describe.each([
  ['useClass', { useClass: Mail }],
  ['useFactory', { useFactory: () => new Mail() }],
])('a handler class that is provided a second time through %s', (_, recipe) => {
  const again = { provide: 'mailer', ...recipe };

  it('causes a warning that suggests useExisting within one module', async () => {
    const { logs } = await boot({ providers: [Mail, again] });
    expect(logs.warn).toEqual([expect.stringMatching(/both "Mail" and "mailer".*useExisting/)]);
  });

  it('causes a warning that names both modules when the modules differ', async () => {
    const { bus, logs } = await boot({
      providers: [Mail],
      imports: [moduleOf({ providers: [again] })],
    });
    expect(logs.warn).toEqual([expect.stringContaining('both AppModule and FeatureModule')]);
    expect(await bus.emitAsync('a')).toEqual(['sent', 'sent']);
  });
});

describe('lazy modules', () => {
  const loadAndEmit = async (app, module) => {
    await app.get(LazyModuleLoader).load(() => module);
    await app.get(HandlerDiscovery).scan();
    return app.get(TypedEventBus).emitAsync('a');
  };

  it('do not rebind the handlers of an imported module that is already loaded', async () => {
    const shared = moduleOf({ providers: [Mail] }, 'MailModule');
    const { app, logs } = await boot({ imports: [shared] });
    for (const name of ['One', 'Two']) {
      expect(await loadAndEmit(app, moduleOf({ imports: [shared] }, name))).toEqual(['sent']);
    }
    expect(logs.warn).toEqual([]);
  });

  it.each(['immediately', 'while a factory is pending', 'through another module'])(
    'deliver every event when the same module is loaded a second time %s',
    async (when) => {
      const asked = deferred();
      const answer = deferred();
      const useFactory = () => {
        asked.resolve();
        return answer.promise.then(() => new Mail());
      };
      const lazy = moduleOf({ providers: [{ provide: Mail, useFactory }] });
      const { app } = await boot({});
      const first = loadAndEmit(app, lazy);
      if (when !== 'immediately') await asked.promise;
      const second = loadAndEmit(
        app,
        when === 'through another module' ? moduleOf({ imports: [lazy] }, 'Other') : lazy,
      );
      await turn();
      answer.resolve();
      expect(await Promise.all([first, second])).toEqual([['sent'], ['sent']]);
    },
  );
});

it('recordEvents() works on a testing module that lists TypedEventBus as a plain provider', async () => {
  const module = await Test.createTestingModule({ providers: [TypedEventBus] }).compile();
  const events = recordEvents(module);
  module.get(TypedEventBus).emit('a', 1);
  expect(events.payloads('a')).toEqual([1]);
});

it('startup logs an error if Nest ignores the module "distance" that the bus sets to order its lifecycle hooks', async () => {
  const sound = await boot({});
  expect(sound.logs.error).toEqual([]);
  const [module] = sound.app.get(ModulesContainer).values();
  const prototype = Object.getPrototypeOf(module);
  const { set } = Object.getOwnPropertyDescriptor(prototype, 'distance');
  jest.spyOn(prototype, 'distance', 'set').mockImplementation(function (value) {
    if (value !== Infinity && value !== -1) set.call(this, value);
  });
  const { logs } = await boot({});
  expect(logs.error).toEqual([expect.stringMatching(/does not run the hooks.*shutdown may/)]);
});
