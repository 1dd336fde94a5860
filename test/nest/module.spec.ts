import { EventEmitter } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import { ConflictException, Controller, Get, Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import * as nest from 'nestjs-typed-events';
import {
  decoratorsFor,
  getEmitterToken,
  HandlerDiscovery,
  InjectEmitter,
  OnEvent,
  TypedEventBus,
  TypedEventsModule,
} from 'nestjs-typed-events';
import * as core from 'nestjs-typed-events/core';
import request from 'supertest';
import { boot, closedAfterTest, httpApp, moduleOf, testingModule } from '../support/app.js';
import { rejection, turn } from '../support/helpers.js';

@Injectable()
class Consumer {
  heard = [];
  @InjectEmitter() byProperty: TypedEventBus;
  constructor(
    @InjectEmitter() readonly byToken: TypedEventBus,
    readonly byClass: TypedEventBus,
    readonly discovery: HandlerDiscovery,
  ) {}

  @OnEvent('a')
  onA(value) {
    this.heard.push(value);
  }
}

const feature = () => moduleOf({ providers: [Consumer] });

it('the main entry point re-exports everything from nestjs-typed-events/core', () => {
  expect({ ...nest }).toMatchObject({ ...core });
});

describe('forRoot', () => {
  it('injects the same bus into a feature module by token, by class and by property', async () => {
    const { app, bus } = await boot({ imports: [TypedEventsModule.forRoot(), feature()] }, null);
    const { byToken, byClass, byProperty } = app.get(Consumer);
    expect(byToken).toBe(bus);
    expect(byClass).toBe(bus);
    expect(byProperty).toBe(bus);
    expect(app.get(getEmitterToken())).toBe(bus);
  });

  it('accepts an existing emitter followed by options', async () => {
    const emitter = new EventEmitter();
    const { app, bus } = await boot(
      { imports: [TypedEventsModule.forRoot(emitter, { retain: ['a'] }), feature()] },
      null,
    );
    emitter.emit('a', 1);
    expect(app.get(Consumer).heard).toEqual([1]);
    expect(await bus.waitFor('a')).toBe(1);
  });

  it('with global: false, provides the bus to an importing module', async () => {
    const events = TypedEventsModule.forRoot({ global: false });
    const { app, bus } = await boot(
      { imports: [moduleOf({ imports: [events], providers: [Consumer] })] },
      null,
    );
    expect(app.get(Consumer).byToken).toBe(bus);
  });

  it('with global: false, hides the bus from other modules', async () => {
    await expect(boot({ imports: [feature()] }, { global: false })).rejects.toThrow(
      "can't resolve",
    );
  });

  it('fails startup when called twice with the same bus name', async () => {
    const twice = { imports: [moduleOf({ imports: [TypedEventsModule.forRoot()] })] };
    await expect(boot(twice)).rejects.toThrow(
      /"default" is registered twice.*once, in the root module/,
    );
  });

  it('creates a single bus when two modules import the same dynamic module', async () => {
    const events = TypedEventsModule.forRoot();
    const { app, bus } = await boot(
      { imports: [events, moduleOf({ imports: [events], providers: [Consumer] })] },
      null,
    );
    bus.emit('a', 1);
    expect(app.get(Consumer).heard).toEqual([1]);
  });

  it.each([
    ['the "wildcard" option', [{ wildcard: true }], /no option "wildcard". None is needed/],
    [
      'the "maxListeners" option',
      [new EventEmitter(), { maxListeners: 1 }],
      /no option "maxListeners"/,
    ],
    ['the "inheritRequestContextId" option', [{ inheritRequestContextId: true }], /requestOf/],
    ['a negative shutdownTimeout', [{ shutdownTimeout: -1 }], /"shutdownTimeout" .* -1/],
    ['an emitter without on()', [{ emit() {} }], /has no on\(\)/],
    ['an emitter class instead of an instance', [EventEmitter], /not the class/],
    ['a Map as the emitter', [new Map()], /has no emit\(\)/],
    ['a string as the emitter', ['bus'], /has no emit\(\)/],
    [
      'an emitter in both arguments',
      [new EventEmitter(), { emitter: new EventEmitter() }],
      /twice/,
    ],
  ])('throws synchronously for %s', (_, args, message) => {
    expect(() => (TypedEventsModule as any).forRoot(...args)).toThrow(message);
  });
});

describe('forRootAsync', () => {
  @Injectable()
  class Config {
    emitter = new EventEmitter();
    async createTypedEventsOptions() {
      return { emitter: this.emitter, waitTimeout: 1 };
    }
  }
  const imports = [moduleOf({ providers: [Config], exports: [Config] })];

  it.each([
    [
      'useFactory',
      { imports, inject: [Config], useFactory: (config) => config.createTypedEventsOptions() },
    ],
    ['useExisting', { imports, useExisting: Config }],
    ['useClass', { useClass: Config }],
  ])('takes options from %s', async (_, options: any) => {
    const { app, bus } = await boot(
      { imports: [TypedEventsModule.forRootAsync(options), feature()] },
      null,
    );
    await expect(bus.waitFor('never')).rejects.toThrow('after 1 ms');
    if (options.useClass) bus.emit('a', 1);
    else app.get(Config).emitter.emit('a', 1);
    expect(app.get(Consumer).heard).toEqual([1]);
  });

  it.each([
    ['no useFactory, useClass or useExisting', {}, /exactly one/],
    ['a factory that returns nothing', { useFactory: () => undefined }, /must return options/],
    [
      'a factory that returns an emitter',
      { useFactory: () => new EventEmitter() },
      /returned an emitter/,
    ],
    [
      'a factory that returns "name"',
      { useFactory: () => ({ name: 'late' }) },
      /Put them beside it/,
    ],
    [
      'a factory that returns an unknown option',
      { useFactory: () => ({ wildcard: true }) },
      /no option "wildcard"/,
    ],
    [
      'a class without createTypedEventsOptions()',
      { useClass: class {} },
      /createTypedEventsOptions/,
    ],
  ])('fails startup for %s', async (_, options: any, message) => {
    const start = async () => boot({ imports: [TypedEventsModule.forRootAsync(options)] }, null);
    await expect(start()).rejects.toThrow(message);
  });
});

it('each named bus calls only the handlers declared for that bus', async () => {
  const audit = decoratorsFor('audit');
  @Injectable()
  class Auditor {
    constructor(
      @audit.InjectEmitter() readonly bus: TypedEventBus,
      @InjectEmitter('jobs') readonly jobs: TypedEventBus,
    ) {}
    @audit.OnEvent('a') typed() {
      return 'audit';
    }
    @OnEvent('a', { bus: 'jobs' }) untyped() {
      return 'jobs';
    }
    @OnEvent('a') plain() {
      return 'default';
    }
  }
  const { app, bus } = await boot({
    imports: [
      TypedEventsModule.forRoot({ name: 'audit' }),
      TypedEventsModule.forRootAsync({ name: 'jobs', useFactory: () => ({}) }),
    ],
    providers: [Auditor],
  });
  const auditor = app.get(Auditor);
  expect(await auditor.bus.emitAsync('a')).toEqual(['audit']);
  expect(await auditor.jobs.emitAsync('a')).toEqual(['jobs']);
  expect(await bus.emitAsync('a')).toEqual(['default']);
  expect(
    app
      .get(HandlerDiscovery)
      .list()
      .map((entry) => entry.bus),
  ).toEqual(['audit', 'jobs', 'default']);
});

describe.each([TypedEventBus, getEmitterToken()])('overrideProvider(%p)', (token) => {
  it('injects the mock both by token and by class', async () => {
    const mock = { emit: jest.fn() };
    const app = closedAfterTest(
      await testingModule({ providers: [Consumer] })
        .overrideProvider(token)
        .useValue(mock)
        .compile(),
    );
    await app.init();
    expect(app.get(Consumer).byToken).toBe(mock);
    expect(app.get(Consumer).byClass).toBe(mock);
  });

  it.each(['useValue', 'useFactory', 'useClass'])(
    'binds @OnEvent handlers to the replacement when %s supplies a real bus',
    async (method) => {
      const replacement = {
        useValue: new TypedEventBus(),
        useFactory: { factory: () => new TypedEventBus() },
        useClass: class extends TypedEventBus {},
      }[method];
      const override = testingModule({ providers: [Consumer] }).overrideProvider(token);
      const app = closedAfterTest(await override[method](replacement).compile());
      await app.init();
      app.get(Consumer).byToken.emit('a', 1);
      expect(app.get(Consumer).heard).toEqual([1]);
    },
  );
});

describe('a failing handler', () => {
  @Controller()
  class Shop {
    constructor(readonly bus: TypedEventBus) {}
    @Get() buy() {
      return this.bus.emitAsync('checkout', 'secret');
    }
    @OnEvent('checkout') async reserve() {
      throw new ConflictException('sold out');
    }
  }

  it('makes emitAsync() reject, so that an HttpException thrown by the handler sets the response status', async () => {
    const { app, logs } = await httpApp({ controllers: [Shop] });
    await app.listen(0, '127.0.0.1');
    await request(app.getHttpServer()).get('/').expect(409);
    expect(logs.error).toEqual([]);
  });

  it('is logged after emit() with the handler name and stack, but not the payload', async () => {
    const { bus, logs } = await boot({ controllers: [Shop] });
    bus.emit('checkout', 'secret');
    await bus.idle();
    expect(logs.error).toEqual([
      expect.stringMatching(/^Shop.reserve failed on "checkout": .*sold out\n +at /),
    ]);
    expect(logs.error[0]).not.toContain('secret');
  });
});

describe('two apps in one process', () => {
  it('get separate buses, even from the same dynamic module', async () => {
    const imports = [TypedEventsModule.forRoot(), feature()];
    const one = await boot({ imports }, null);
    const two = await boot({ imports }, null);
    one.bus.emit('a', 1);
    await one.app.close();
    two.bus.emit('a', 2);
    expect(one.app.get(Consumer).heard).toEqual([1]);
    expect(two.app.get(Consumer).heard).toEqual([2]);
  });

  it('remove only their own listeners from a shared emitter on app.close()', async () => {
    const emitter = new EventEmitter();
    const own = jest.fn();
    emitter.on('a', own);
    const start = () => boot({ providers: [Consumer] }, { emitter });
    const one = await start();
    const two = await start();
    one.bus.emit('a', 1);
    const closed = rejection(one.bus.waitFor('b'));
    const alive = two.bus.waitFor('b');
    await one.app.close();
    emitter.emit('a', 2);
    emitter.emit('b', 3);
    await turn();
    expect(one.app.get(Consumer).heard).toEqual([1]);
    expect(two.app.get(Consumer).heard).toEqual([1, 2]);
    expect((await closed).name).toBe('BusClosedError');
    expect(await alive).toBe(3);
    expect(own.mock.calls).toEqual([[1], [2]]);
    await two.app.close();
    expect(emitter.listeners('a')).toEqual([own]);
  });
});

it('debug: true logs each emit to the Nest logger', async () => {
  const { bus, logs } = await boot({}, { debug: true });
  bus.emit('a', 'secret');
  expect(logs.debug).toEqual(['emit "a"']);
});

it('forRootAsync() with global: false provides the bus only to importing modules', async () => {
  const events = () => TypedEventsModule.forRootAsync({ global: false, useFactory: () => ({}) });
  const { app, bus } = await boot({ imports: [events()], providers: [Consumer] }, null);
  expect(app.get(Consumer).byToken).toBe(bus);
  await expect(boot({ imports: [events(), feature()] }, null)).rejects.toThrow("can't resolve");
});

describe('a testing module without TypedEventsModule', () => {
  @Injectable()
  class Service {
    constructor(
      @InjectEmitter() readonly byToken: TypedEventBus,
      readonly byClass: TypedEventBus,
    ) {}
  }

  it.each([
    ['the class', TypedEventBus],
    ['a value under the class', { provide: TypedEventBus, useValue: new TypedEventBus() }],
    ['a value under the token', { provide: getEmitterToken(), useValue: new TypedEventBus() }],
  ])('injects the same bus by token and by class when the provider is %s', async (_, provider) => {
    const { byToken, byClass } = (
      await Test.createTestingModule({ providers: [Service, provider] }).compile()
    ).get(Service);
    expect(byToken).toBeInstanceOf(TypedEventBus);
    expect(byClass).toBe(byToken);
  });
});

it('the string token of earlier releases, "TypedEventBus(default)", resolves to the default bus', async () => {
  const { app, bus } = await boot({});
  expect(app.get('TypedEventBus(default)')).toBe(bus);
});
