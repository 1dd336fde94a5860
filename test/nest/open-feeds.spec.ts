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

/** Starts an HTTP app with an SSE route, and connects one client to the route. */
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
  // Not enumerable, so that `logs.warn` still compares as a plain array.
  Object.defineProperty(logs.warn, 'push', {
    value(line) {
      warning.resolve(line);
      return Array.prototype.push.call(logs.warn, line);
    },
  });
  return { app, logs, client, warning: warning.promise };
}

it.each([
  ['a heartbeat', (bus) => merge(bus.observe('tick'), interval(50))],
  ['fromEvent', (bus) => fromEvent(bus, 'tick')],
])('app.close() warns that an SSE feed using %s keeps the HTTP server open', async (_, feedOf) => {
  const { app, client, warning } = await appWithFeed(feedOf);
  const closed = app.close();
  expect(await warning).toMatch(/HTTP server has not closed.*heartbeat.*forceCloseConnections/);
  client.destroy();
  await closed;
});

it('app.close() silently ends an SSE feed whose heartbeat stops when observe() completes', async () => {
  const { app, logs } = await appWithFeed((bus) => {
    const ticks = bus.observe('tick');
    return merge(ticks, interval(50).pipe(takeUntil(ticks.pipe(ignoreElements(), endWith(0)))));
  });
  await app.close();
  expect(logs.warn).toEqual([]);
  expect(logs.error).toEqual([]);
});

it("app.close() warns when an SSE feed blocks a hook that closes the HTTP server, as Apollo's hook does", async () => {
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
