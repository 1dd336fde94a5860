import { expect, it } from '@jest/globals';
import { Controller, Get, Global, Injectable, Sse } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ClientProxyFactory, MessagePattern, Transport } from '@nestjs/microservices';
import { InjectEmitter, OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { firstValueFrom } from 'rxjs';
import { boot, closedAfterTest, httpApp, moduleOf } from '../support/app.js';
import { runScript } from '../support/child.js';
import { freePort } from '../support/free-port.js';
import { never, turn } from '../support/helpers.js';

@Controller()
class Worker {
  steps = [];
  constructor(readonly bus: TypedEventBus) {}

  onModuleInit() {
    this.bus.emit('note', 'init');
  }
  @MessagePattern('job') request() {
    return this.bus.emit('job');
  }
  @OnEvent('job') async work() {
    await turn();
    this.bus.emit('note', 'follow-up');
  }
  @OnEvent('note') async note(text) {
    await turn();
    this.steps.push(text);
  }
  onModuleDestroy() {
    this.steps.push('destroy');
    this.bus.emit('note', 'from destroy');
  }
  beforeApplicationShutdown() {
    this.steps.push('before shutdown');
  }
  onApplicationShutdown() {
    this.bus.emit('note', 'from shutdown');
  }
}

const STEPS = ['init', 'follow-up', 'destroy', 'from destroy', 'before shutdown', 'from shutdown'];

it.each(['root', 'deep', 'global'])(
  'app.close() waits for running handlers before the first and after the last shutdown hook of a %s module',
  async (place) => {
    const feature = moduleOf({ controllers: [Worker] });
    if (place === 'global') Global()(feature);
    const { app, bus, logs } = await boot(
      place === 'root'
        ? { controllers: [Worker] }
        : { imports: [moduleOf({ imports: [feature] })] },
    );
    bus.emit('job');
    await app.close();
    expect(app.get(Worker).steps).toEqual(STEPS);
    expect(bus.listenerCount()).toBe(0);
    expect(logs.warn).toEqual([]);
    // Repeated emits on a closed bus are logged only once.
    bus.emit('job');
    bus.emit('job');
    expect(logs.error).toEqual([expect.stringContaining('"job" was emitted after the bus closed')]);
  },
);

it.each(['hybrid', 'microservice'])(
  'app.close() waits for running handlers between the shutdown hooks of a %s app',
  async (kind) => {
    const tcp = {
      transport: Transport.TCP,
      options: { host: '127.0.0.1', port: await freePort() },
    } as const;
    let app;
    if (kind === 'hybrid') {
      ({ app } = await httpApp({ controllers: [Worker] }));
      app.connectMicroservice(tcp);
      await app.startAllMicroservices();
      await app.listen(0, '127.0.0.1');
    } else {
      const root = moduleOf({ imports: [TypedEventsModule.forRoot()], controllers: [Worker] });
      app = closedAfterTest(await NestFactory.createMicroservice(root, { ...tcp, logger: false }));
      await app.listen();
    }
    const client = ClientProxyFactory.create(tcp);
    expect(await firstValueFrom(client.send('job', {}))).toBe(true);
    await client.close();
    await app.close();
    expect(app.get(Worker).steps).toEqual(STEPS);
  },
);

it('app.close() finishes an event chain across two buses before onModuleDestroy', async () => {
  @Injectable()
  class Pong {
    left = 3;
    constructor(
      @InjectEmitter() readonly main: TypedEventBus,
      @InjectEmitter('other') readonly other: TypedEventBus,
    ) {}
    @OnEvent('ping') async ping() {
      await turn();
      if (--this.left > 0) this.other.emit('pong');
    }
    @OnEvent('pong', { bus: 'other' }) async pong() {
      await turn();
      this.main.emit('ping');
    }
    onModuleDestroy() {
      leftAtDestroy = this.left;
    }
  }
  let leftAtDestroy;
  const { app, bus } = await boot({
    imports: [TypedEventsModule.forRoot({ name: 'other' })],
    providers: [Pong],
  });
  bus.emit('ping');
  await app.close();
  expect(leftAtDestroy).toBe(0);
});

it('app.close() abandons a hung handler after shutdownTimeout, with one warning that names the handler', async () => {
  class Stuck {
    @OnEvent('a') hang() {
      return never();
    }
  }
  const { app, bus, logs } = await boot(
    { providers: [Stuck], controllers: [Worker] },
    { shutdownTimeout: 200 },
  );
  bus.emit('a');
  await app.close();
  expect(logs.warn).toEqual([expect.stringMatching(/after 200 ms.*Stuck.hang on "a"/)]);
  expect(app.get(Worker).steps).toContain('from destroy');
});

it('app.close() is not blocked by a request stuck in waitFor() or by an open SSE feed', async () => {
  @Controller()
  class Web {
    constructor(readonly bus: TypedEventBus) {}
    @Get('wait') wait() {
      return this.bus
        .waitFor('never', { trigger: () => this.bus.emit('blocked') })
        .catch((error) => error.name);
    }
    @Sse('feed') feed() {
      return this.bus.observe('news');
    }
    onModuleDestroy() {
      this.bus.emit('news', { data: 'goodbye' });
    }
  }
  const { app, bus } = await httpApp({ controllers: [Web] }, { shutdownTimeout: 200 });
  // With this timeout, a connection that shutdown fails to drop makes the test time out.
  app.getHttpServer().keepAliveTimeout = 600_000;
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  const blocked = bus.waitFor('blocked');
  const waiting = fetch(`${url}/wait`);
  const feed = await fetch(`${url}/feed`);
  await blocked;
  await app.close();
  expect(await (await waiting).text()).toBe('BusClosedError');
  expect(await feed.text()).toEqual(expect.stringContaining('data: goodbye'));
});

it('SIGTERM lets a running handler finish before the app is destroyed', async () => {
  const child = runScript(new URL('fixtures/sigterm.js', import.meta.url));
  await child.printed(/working/);
  child.process.kill('SIGTERM');
  expect(await child.exited).toMatchObject({
    signal: 'SIGTERM',
    output: 'working\nfinished\ndestroyed\n',
  });
});
