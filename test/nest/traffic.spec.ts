import { Agent, get } from 'node:http';
import { describe, expect, it } from '@jest/globals';
import { Controller, Get, Injectable } from '@nestjs/common';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { hooks, httpApp } from '../support/app.js';
import { deferred, work } from '../support/helpers.js';

describe.each([
  ['Express', () => undefined],
  ['Fastify', () => new FastifyAdapter()],
])('closing on %s', (_, adapter) => {
  /** A listening app whose one route is `route`. Its clients keep their connections alive. */
  async function serve(route, providers = [], options = {}) {
    @Controller()
    class Api {
      constructor(readonly bus: TypedEventBus) {}
      @Get() handle() {
        return route(this.bus, serverIsClosing.promise);
      }
    }
    const serverIsClosing = deferred();
    const closing = hooks({
      beforeApplicationShutdown: (bus) =>
        void bus.observe('x').subscribe({ complete: serverIsClosing.resolve }),
    });
    const started = await httpApp(
      { controllers: [Api], providers: [...providers, closing] },
      { shutdownTimeout: 60_000, ...options },
      adapter(),
    );
    await started.app.listen(0, '127.0.0.1');
    started.app.getHttpServer().keepAliveTimeout = 600_000;
    const [url, agent] = [await started.app.getUrl(), new Agent({ keepAlive: true })];
    const ask = () =>
      new Promise((resolve) =>
        get(url, { agent }, (response) =>
          response.resume().on('end', () => resolve(response.statusCode)),
        ).on('error', () => resolve('refused')),
      );
    /** Closes the app as soon as a request has emitted "entered", and gives that one's status. */
    async function closeUnderRequest() {
      let status;
      await started.bus.waitFor('entered', { trigger: () => void (status = ask()) });
      await started.app.close();
      return status;
    }
    return { ...started, ask, closeUnderRequest };
  }

  @Injectable()
  class Mail {
    open = true;
    ended = [];
    @OnEvent('bought') async send() {
      await work(60);
      this.ended.push(this.open ? 'in time' : 'late');
    }
    onApplicationShutdown() {
      this.open = false;
    }
  }

  it('ends under steady traffic, with every call in time and no warning', async () => {
    const { app, bus, ask, logs } = await serve((bus) => String(bus.emit('bought')), [Mail]);
    const answers = [];
    const traffic = setInterval(() => answers.push(ask()), 10);
    await bus.waitForMany('bought', 10);
    await app.close();
    clearInterval(traffic);
    const served = (await Promise.all(answers)).filter((status) => status === 200);
    expect([app.get(Mail).ended, logs.warn]).toEqual([served.map(() => 'in time'), []]);
  });

  it('handles what a request emits as the server closes, before the shutdown hooks', async () => {
    const { app, closeUnderRequest } = await serve(
      async (bus, serverIsClosing) => {
        bus.emit('entered');
        await serverIsClosing.then(() => work(10));
        return String(bus.emit('bought'));
      },
      [Mail],
    );
    expect([await closeUnderRequest(), app.get(Mail).ended]).toEqual([200, ['in time']]);
  });

  it.each([
    ['a timeout', { timeout: 5000 }, 1200],
    ['a trigger', { trigger() {} }, 50],
    ['neither, within the grace', {}, 50],
  ])('answers a request whose wait has %s, begun before or after', async (_, options, delay) => {
    const { closeUnderRequest } = await serve(async (bus, serverIsClosing) => {
      const first = bus.waitFor('reply', options);
      bus.emit('entered');
      serverIsClosing.then(() => work(delay)).then(() => bus.emit('reply'));
      await first;
      return bus.waitFor('again', { trigger: () => work(10).then(() => bus.emit('again', 'ok')) });
    });
    expect(await closeUnderRequest()).toBe(200);
  });

  it('rejects an open-ended wait that holds the server, but not one of startup', async () => {
    const order = [];
    const background = hooks({
      onModuleInit: (bus) => void bus.waitFor('first.order').catch(() => order.push('rejected')),
      onApplicationShutdown: () => order.push('hook'),
    });
    const { closeUnderRequest } = await serve(
      (bus) => Promise.all([bus.waitFor('never'), bus.emit('entered')]),
      [background],
    );
    expect([await closeUnderRequest(), order]).toEqual([500, ['hook', 'rejected']]);
  });
});
