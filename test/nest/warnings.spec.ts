import { expect, it } from '@jest/globals';
import {
  Controller,
  Get,
  Injectable,
  Scope,
  SetMetadata,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { APP_GUARD, NestFactory } from '@nestjs/core';
import { MessagePattern, Transport } from '@nestjs/microservices';
import { OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import {
  boot,
  closedAfterTest,
  compiled,
  httpApp,
  keptLogs,
  moduleOf,
  testingModule,
} from '../support/app.js';
import { deferred, work } from '../support/helpers.js';

class Stock {
  @OnEvent('sold') take() {
    return 'taken';
  }
}

it('startup logs an error for TypedEventBus in "providers", but not for a bus under a custom token', async () => {
  const own = { provide: 'own', useValue: new TypedEventBus() };
  const { logs } = await boot({ imports: [moduleOf({ providers: [TypedEventBus, own] }, 'Shop')] });
  expect(logs.error).toEqual([expect.stringMatching(/^Shop lists TypedEventBus.*Remove it there/)]);
});

it('buffered events are logged once after startupWarningAfter elapses if init() is never called', async () => {
  const { logs, logger } = keptLogs();
  const warned = deferred();
  const error = (...line) => warned.resolve(logger.error(...line));
  const builder = testingModule({ providers: [Stock] }, { startupWarningAfter: 1 });
  const module = await builder.setLogger({ ...logger, error }).compile();
  for (const name of ['unheard', 'sold', 'sold']) module.get(TypedEventBus).emit(name);
  await warned.promise;
  await module.close();
  expect(logs.error).toEqual([expect.stringMatching(/^"sold" is held.*await app.init/)]);
});

it('close() logs buffered events when init() was never called', async () => {
  const { module, bus, logs } = await compiled({ providers: [Stock] });
  bus.emit('sold');
  await module.close();
  expect(logs.error).toEqual([expect.stringContaining('"sold" is held')]);
});

it('buffered events are not logged when startupWarningAfter elapses while a slow factory is still running', async () => {
  const slow = {
    provide: 'slow',
    inject: [TypedEventBus],
    useFactory: (bus) => {
      bus.emit('sold');
      return work(30);
    },
  };
  const started = await boot({ providers: [Stock, slow] }, { startupWarningAfter: 1 });
  expect(started.logs.warn).toEqual([]);
  expect(started.logs.error).toEqual([]);
});

it('emitAsync() before init() in a hybrid app logs once that the handlers were skipped', async () => {
  @Controller()
  class Orders {
    constructor(readonly bus: TypedEventBus) {}
    @MessagePattern('sell') sell() {
      return this.bus.emitAsync('sold');
    }
  }
  const { app, logs } = await httpApp({ controllers: [Orders], providers: [Stock] });
  app.connectMicroservice({ transport: Transport.TCP, options: { host: '127.0.0.1', port: 0 } });
  await app.startAllMicroservices();
  const sell = () => app.get(Orders).sell();
  expect(await sell()).toEqual([]);
  expect(await sell()).toEqual([]);
  await app.init();
  expect(await sell()).toEqual(['taken']);
  expect(logs.error).toEqual([
    expect.stringMatching(/"sold" resolves without its handlers.*before startAllMicroservices/),
  ]);
});

/** Creates a class with an @OnEvent('a') handler that can act as a guard, interceptor or pipe. */
function enhancer(name, options = {}) {
  const type = {
    [name]: class {
      hear() {
        return name;
      }
    },
  }[name];
  Object.assign(type.prototype, { canActivate: () => true, intercept() {}, transform() {} });
  OnEvent('a')(type.prototype, 'hear', {});
  Injectable(options)(type);
  return type as any;
}

it('discovery binds handlers on guards, interceptors and pipes, however they are registered', async () => {
  const [ByClass, ByInstance, Global] = ['ByClass', 'ByInstance', 'Global'].map((name) =>
    enhancer(name),
  );
  @Controller()
  @UseInterceptors(ByClass)
  class Api {
    @Get() @UseGuards(new ByInstance()) get() {}
  }
  const scope = Scope.REQUEST;
  const { app, bus, logs } = await httpApp({
    controllers: [Api],
    providers: [
      { provide: APP_GUARD, useClass: enhancer('Provided') },
      { provide: APP_GUARD, useClass: enhancer('Scoped', { scope }), scope },
    ],
  });
  await app.useGlobalPipes(new Global()).init();
  expect((await bus.emitAsync('a')).sort()).toEqual([
    'ByClass',
    'ByInstance',
    'Global',
    'Provided',
    'Scoped',
  ]);
  expect(logs.warn).toEqual([]);
});

it('discovery warns that a class used as both provider and interceptor has a second instance whose handlers are not bound', async () => {
  const Cache = enhancer('Cache');
  @Controller()
  @UseInterceptors(Cache)
  class Api {}
  const { bus, logs } = await boot({ controllers: [Api], providers: [Cache] });
  expect(await bus.emitAsync('a')).toEqual(['Cache']);
  expect(logs.warn).toEqual([expect.stringMatching(/another Cache.*not bound. Move them/)]);
});

it('each event pattern with a * inside a segment causes one warning', async () => {
  class Users {
    @OnEvent('user:*') @OnEvent('user.*') one() {}
    @OnEvent(['user:*', '**']) two() {}
  }
  const { bus, logs } = await boot({ providers: [Users] }, { retain: 'db*' });
  bus.waitFor('*ed.**').cancel();
  expect(logs.warn.map((line) => /^The selector "(.*?)" has a "\*" inside/.exec(line)[1])).toEqual([
    'db*',
    'user:*',
    '*ed.**',
  ]);
});

it('startup logs an error for an inherited method that is decorated only with @OnEvent from @nestjs/event-emitter', async () => {
  const OnOld = SetMetadata('EVENT_LISTENER_METADATA', [{ event: 'a' }]);
  class Base {
    @OnOld left() {}
    @OnOld @OnEvent('a') both() {}
  }
  class Mail extends Base {}
  const { logs } = await boot({ providers: [{ provide: 'mail', useFactory: () => new Mail() }] });
  expect(logs.error).toEqual([
    expect.stringMatching(/no EventEmitterModule: Mail.left\. Import OnEvent/),
  ]);
});

it('the bus works without warnings when instanceDecorator wraps every provider in a Proxy', async () => {
  const lines = [];
  const logger = { log() {}, warn: (line) => lines.push(line), error: (line) => lines.push(line) };
  const root = moduleOf({ imports: [TypedEventsModule.forRoot()], providers: [Stock] });
  const options = {
    logger,
    instrument: { instanceDecorator: (it) => (it instanceof Map ? it : new Proxy(it, {})) },
  };
  const app = closedAfterTest(await NestFactory.createApplicationContext(root, options));
  expect(await app.get(TypedEventBus).emitAsync('sold')).toEqual(['taken']);
  await app.close();
  expect(lines).toEqual([]);
  expect(app.get(TypedEventBus).listenerCount()).toBe(0);
});
