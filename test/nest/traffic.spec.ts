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
])('app.close() on %s', (_, adapter) => {
  /** Starts an HTTP app with `route` as the only route. Requests use keep-alive connections. */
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
    const url = await started.app.getUrl();
    const agent = new Agent({ keepAlive: true });
    const ask = () =>
      new Promise((resolve) =>
        get(url, { agent }, (response) =>
          response.resume().on('end', () => resolve(response.statusCode)),
        ).on('error', () => resolve('refused')),
      );
    /** Sends a request, closes the app once the route emits "entered", and returns the HTTP status. */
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

  it('handles the event of every served request before onApplicationShutdown, under steady traffic', async () => {
    const { app, bus, ask, logs } = await serve((bus) => String(bus.emit('bought')), [Mail]);
    const answers = [];
    const traffic = setInterval(() => answers.push(ask()), 10);
    await bus.waitForMany('bought', 10);
    await app.close();
    clearInterval(traffic);
    const served = (await Promise.all(answers)).filter((status) => status === 200);
    expect(app.get(Mail).ended).toEqual(served.map(() => 'in time'));
    expect(logs.warn).toEqual([]);
  });

  it('handles an event from an in-flight request before onApplicationShutdown', async () => {
    const { app, closeUnderRequest } = await serve(
      async (bus, serverIsClosing) => {
        bus.emit('entered');
        await serverIsClosing.then(() => work(10));
        return String(bus.emit('bought'));
      },
      [Mail],
    );
    expect(await closeUnderRequest()).toBe(200);
    expect(app.get(Mail).ended).toEqual(['in time']);
  });

  it.each([
    ['a timeout', { timeout: 5000 }, 1200],
    ['a trigger', { trigger() {} }, 50],
    ['no options but a prompt reply', {}, 50],
  ])(
    "lets an in-flight request finish when the request's waitFor() has %s",
    async (_, options, delay) => {
      const { closeUnderRequest } = await serve(async (bus, serverIsClosing) => {
        const first = bus.waitFor('reply', options);
        bus.emit('entered');
        serverIsClosing.then(() => work(delay)).then(() => bus.emit('reply'));
        await first;
        return bus.waitFor('again', {
          trigger: () => work(10).then(() => bus.emit('again', 'ok')),
        });
      });
      expect(await closeUnderRequest()).toBe(200);
    },
  );

  it("rejects a request's waitFor() that has no timeout before rejecting a background waitFor() made during startup", async () => {
    const order = [];
    const background = hooks({
      onModuleInit: (bus) => void bus.waitFor('first.order').catch(() => order.push('rejected')),
      onApplicationShutdown: () => order.push('hook'),
    });
    const { closeUnderRequest } = await serve(
      (bus) => Promise.all([bus.waitFor('never'), bus.emit('entered')]),
      [background],
    );
    expect(await closeUnderRequest()).toBe(500);
    expect(order).toEqual(['hook', 'rejected']);
  });
});
