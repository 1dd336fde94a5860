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

it('exports all of the core', () => {
  expect({ ...nest }).toMatchObject({ ...core });
});

describe('forRoot', () => {
  it('gives every module one bus, by token and by class', async () => {
    const { app, bus } = await boot({ imports: [TypedEventsModule.forRoot(), feature()] }, null);
    const { byToken, byClass, byProperty } = app.get(Consumer);
    expect(new Set([bus, byToken, byClass, byProperty, app.get(getEmitterToken())]).size).toBe(1);
  });

  it('joins an emitter, and takes options beside it', async () => {
    const emitter = new EventEmitter();
    const { app, bus } = await boot(
      { imports: [TypedEventsModule.forRoot(emitter, { retain: ['a'] }), feature()] },
      null,
    );
    emitter.emit('a', 1);
    expect([app.get(Consumer).heard, await bus.waitFor('a')]).toEqual([[1], 1]);
  });

  it('keeps a bus that is not global to the modules that import it', async () => {
    const events = TypedEventsModule.forRoot({ global: false });
    const { app, bus } = await boot(
      { imports: [moduleOf({ imports: [events], providers: [Consumer] })] },
      null,
    );
    expect(app.get(Consumer).byToken).toBe(bus);
    await expect(boot({ imports: [feature()] }, { global: false })).rejects.toThrow(
      "can't resolve",
    );
  });

  it('fails the boot when it is called twice for one name', async () => {
    const twice = { imports: [moduleOf({ imports: [TypedEventsModule.forRoot()] })] };
    await expect(boot(twice)).rejects.toThrow(
      /"default" is registered twice.*once, in the root module/,
    );
  });

  it('makes one bus of one result that is imported twice', async () => {
    const events = TypedEventsModule.forRoot();
    const { app, bus } = await boot(
      { imports: [events, moduleOf({ imports: [events], providers: [Consumer] })] },
      null,
    );
    bus.emit('a', 1);
    expect(app.get(Consumer).heard).toEqual([1]);
  });

  it.each([
    [[{ wildcard: true }], /no option "wildcard". None is needed/],
    [[new EventEmitter(), { maxListeners: 1 }], /no option "maxListeners"/],
    [[{ inheritRequestContextId: true }], /requestOf/],
    [[{ shutdownTimeout: -1 }], /"shutdownTimeout" .* -1/],
    [[{ emit() {} }], /has no on\(\)/],
    [[EventEmitter], /not the class/],
    [[new Map()], /has no emit\(\)/],
    [['bus'], /has no emit\(\)/],
    [[new EventEmitter(), { emitter: new EventEmitter() }], /twice/],
  ])('refuses bad arguments at once (%#)', (args, message) => {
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
    { imports, inject: [Config], useFactory: (config) => config.createTypedEventsOptions() },
    { imports, useExisting: Config },
    { useClass: Config },
  ])('takes options from a provider (%#)', async (options) => {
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
    [{}, /exactly one/],
    [{ useFactory: () => undefined }, /must return options/],
    [{ useFactory: () => new EventEmitter() }, /returned an emitter/],
    [{ useFactory: () => ({ name: 'late' }) }, /Put them beside it/],
    [{ useFactory: () => ({ wildcard: true }) }, /no option "wildcard"/],
    [{ useClass: class {} }, /createTypedEventsOptions/],
  ])('refuses bad options (%#)', async (options: any, message) => {
    const start = async () => boot({ imports: [TypedEventsModule.forRootAsync(options)] }, null);
    await expect(start()).rejects.toThrow(message);
  });
});

it('keeps named buses apart', async () => {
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
  const buses = [app.get(Auditor).bus, app.get(Auditor).jobs, bus];
  expect(await Promise.all(buses.map((each) => each.emitAsync('a')))).toEqual([
    ['audit'],
    ['jobs'],
    ['default'],
  ]);
  expect(
    app
      .get(HandlerDiscovery)
      .list()
      .map((entry) => entry.bus),
  ).toEqual(['audit', 'jobs', 'default']);
});

describe.each([TypedEventBus, getEmitterToken()])('overrideProvider(%p)', (token) => {
  it('puts a mock in both places', async () => {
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
    'binds handlers to a real bus from %s',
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

  it('rejects emitAsync, so that an HttpException keeps its status', async () => {
    const { app, logs } = await httpApp({ controllers: [Shop] });
    await app.listen(0, '127.0.0.1');
    await request(app.getHttpServer()).get('/').expect(409);
    expect(logs.error).toEqual([]);
  });

  it('is logged after emit with its name and stack, and without the payload', async () => {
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
  it('never meet with their own buses, even from one module', async () => {
    const imports = [TypedEventsModule.forRoot(), feature()];
    const [one, two] = [await boot({ imports }, null), await boot({ imports }, null)];
    one.bus.emit('a', 1);
    await one.app.close();
    two.bus.emit('a', 2);
    expect([one, two].map(({ app }) => app.get(Consumer).heard)).toEqual([[1], [2]]);
  });

  it('share an emitter, and closing one leaves the other and the emitter intact', async () => {
    const emitter = new EventEmitter();
    const own = jest.fn();
    emitter.on('a', own);
    const start = () => boot({ providers: [Consumer] }, { emitter });
    const [one, two] = [await start(), await start()];
    one.bus.emit('a', 1);
    const [closed, alive] = [rejection(one.bus.waitFor('b')), two.bus.waitFor('b')];
    await one.app.close();
    emitter.emit('a', 2);
    emitter.emit('b', 3);
    await turn();
    expect([one, two].map(({ app }) => app.get(Consumer).heard)).toEqual([[1], [1, 2]]);
    expect([(await closed).name, await alive, own.mock.calls]).toEqual([
      'BusClosedError',
      3,
      [[1], [2]],
    ]);
    await two.app.close();
    expect(emitter.listeners('a')).toEqual([own]);
  });
});

it('writes debug lines to the logger of Nest', async () => {
  const { bus, logs } = await boot({}, { debug: true });
  bus.emit('a', 'secret');
  expect(logs.debug).toEqual(['emit "a"']);
});

it('keeps a bus from forRootAsync that is not global to the modules that import it', async () => {
  const events = () => TypedEventsModule.forRootAsync({ global: false, useFactory: () => ({}) });
  const { app, bus } = await boot({ imports: [events()], providers: [Consumer] }, null);
  expect(app.get(Consumer).byToken).toBe(bus);
  await expect(boot({ imports: [events(), feature()] }, null)).rejects.toThrow("can't resolve");
});

describe('a unit test without the module', () => {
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
  ])('can provide %s', async (_, provider) => {
    const { byToken, byClass } = (
      await Test.createTestingModule({ providers: [Service, provider] }).compile()
    ).get(Service);
    expect([byToken instanceof TypedEventBus, byToken === byClass]).toEqual([true, true]);
  });
});

it('still provides the default bus under the text that earlier releases inject', async () => {
  const { app, bus } = await boot({});
  expect(app.get('TypedEventBus(default)')).toBe(bus);
});
