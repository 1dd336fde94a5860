import { get } from 'node:http';
import { once } from 'node:events';
import { expect, it } from '@jest/globals';
import { Controller, Inject, Sse } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { TypedEventBus } from 'nestjs-typed-events';
import {
  endWith,
  fromEvent,
  ignoreElements,
  interval,
  map,
  merge,
  startWith,
  takeUntil,
} from 'rxjs';
import { httpApp } from '../support/app.js';
import { deferred } from '../support/helpers.js';

/** A listening app, with one client on its feed. */
async function appWithFeed(feedOf, providers = []) {
  @Controller()
  class Feed {
    constructor(@Inject(TypedEventBus) readonly bus) {}
    @Sse() open() {
      return feedOf(this.bus).pipe(
        startWith('hello'),
        map((data) => ({ data: String(data) })),
      );
    }
  }
  const { app, logs } = await httpApp({ controllers: [Feed], providers }, { shutdownTimeout: 100 });
  await app.listen(0, '127.0.0.1');
  const client = get(await app.getUrl()).on('error', () => {});
  const [response] = await once(client, 'response');
  response.on('error', () => {}).resume();
  const warning = deferred<string>();
  logs.warn.push = (line) => (warning.resolve(line), Array.prototype.push.call(logs.warn, line));
  return { app, logs, client, warning: warning.promise };
}

it.each([
  ['a heartbeat', (bus) => merge(bus.observe('tick'), interval(50))],
  ['fromEvent', (bus) => fromEvent(bus, 'tick')],
])('close() says that a feed with %s holds the server, and how to end it', async (_, feedOf) => {
  const { app, client, warning } = await appWithFeed(feedOf);
  const closed = app.close();
  expect(await warning).toMatch(/HTTP server has not closed.*heartbeat.*forceCloseConnections/);
  client.destroy();
  await closed;
});

it("close() ends a feed whose heartbeat stops with the bus's stream, and logs nothing", async () => {
  const { app, logs } = await appWithFeed((bus) => {
    const ticks = bus.observe('tick');
    return merge(ticks, interval(50).pipe(takeUntil(ticks.pipe(ignoreElements(), endWith(0)))));
  });
  await app.close();
  expect([...logs.warn, ...logs.error]).toEqual([]);
});

it('close() blames a hook that closes the server, as Apollo does, and not a loop', async () => {
  const closesServer = {
    provide: 'graphql',
    inject: [HttpAdapterHost],
    useFactory: ({ httpAdapter }) => ({
      onModuleDestroy: () => new Promise((resolve) => httpAdapter.getHttpServer().close(resolve)),
    }),
  };
  const { app, logs, client, warning } = await appWithFeed(
    (bus) => bus.observe('tick'),
    [closesServer],
  );
  const closed = app.close();
  expect(await warning).toMatch(
    /onModuleDestroy hooks is closing the HTTP server.*stopOnApplicationShutdown/,
  );
  client.destroy();
  await closed;
  expect(logs.error).toEqual([]);
});
