import assert from 'node:assert/strict';
import { it, type TestContext } from 'node:test';
import { ApolloDriver } from '@nestjs/apollo';
import { Controller, Sse } from '@nestjs/common';
import { GraphQLModule } from '@nestjs/graphql';
import { createClient } from 'graphql-ws';
import { TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import WebSocket from 'ws';
import { serve } from './app.js';
import { ShipmentsModule, ShipmentsResolver } from './recipes/typed/shipments-resolver.js';
import { startPostgres } from './servers.js';
import { until } from './until.js';

const parcels = (length: number) => Array.from({ length }, (_, n) => `parcel ${n}`);

@Controller('feed')
class FeedController {
  constructor(private readonly events: TypedEventBus) {}
  @Sse() feed() {
    return this.events.observe('order.shipped');
  }
}

async function start(
  test: TestContext,
  options = {},
  metadata: any = { imports: [ShipmentsModule] },
) {
  const logs: string[] = [];
  const record = (message) => void logs.push(String(message));
  const { app, url, bus } = await serve(
    {
      ...metadata,
      imports: [TypedEventsModule.forRoot(options), ...metadata.imports],
      controllers: [FeedController],
    },
    {},
    { logger: { log() {}, warn: record, error: record } },
  );
  let closed: Promise<void>;
  const close = () => (closed ??= app.close());
  test.after(close);
  const listeners = () => bus.listenerCount('order.shipped');

  /** Connects a client, and resolves once the server has registered its subscription. */
  async function subscribe(orderId: number) {
    const before = listeners();
    const client = createClient({
      url: `${url.replace('http', 'ws')}/graphql`,
      webSocketImpl: WebSocket,
      retryAttempts: 0,
      lazy: false,
      onNonLazyError() {},
    });
    const query = `subscription { orderShipped(orderId: ${orderId}) { parcel } }`;
    const received: string[] = [];
    let unsubscribe: () => void;
    const ended = new Promise<any>((resolve) => {
      unsubscribe = client.subscribe<any>(
        { query },
        {
          next: ({ data }) => received.push(data.orderShipped.parcel),
          error: resolve,
          complete: () => resolve('completed'),
        },
      );
    });
    const socket = new Promise<WebSocket>((resolve) =>
      client.on('connected', (connected) => resolve(connected as WebSocket)),
    );
    await until(listeners, before + 1);
    return { received, ended, unsubscribe, socket: await socket };
  }
  return { url, bus, logs, close, listeners, subscribe };
}

it('sends each client the events of its own order, in order, during a burst', async (test) => {
  const { bus, subscribe } = await start(test);
  const [first, second] = [await subscribe(1), await subscribe(2)];
  for (const parcel of parcels(2000)) bus.emit('order.shipped', { orderId: 1, parcel });
  bus.emit('order.shipped', { orderId: 2, parcel: 'other' });
  await until(() => first.received.length + second.received.length, 2001);
  assert.deepEqual(first.received, parcels(2000));
  assert.deepEqual(second.received, ['other']);
});

it('removes the listener when a client unsubscribes between events', async (test) => {
  const { listeners, subscribe } = await start(test);
  (await subscribe(1)).unsubscribe();
  await until(listeners, 0);
});

it('removes the listener when a connection drops between events', async (test) => {
  const { listeners, subscribe } = await start(test);
  (await subscribe(1)).socket.terminate();
  await until(listeners, 0);
});

it('removes only the listener of the client that disconnects during a burst', async (test) => {
  const { bus, listeners, subscribe } = await start(test);
  const [leaving, staying] = [await subscribe(1), await subscribe(1)];
  for (const parcel of parcels(500)) bus.emit('order.shipped', { orderId: 1, parcel });
  leaving.socket.terminate();
  await until(listeners, 1);
  await until(() => staying.received.length, 500);
});

it('ends a subscription with an error after delivering a full buffer of 10,000 events', async (test) => {
  const { bus, listeners, subscribe } = await start(test);
  const client = await subscribe(1);
  for (const parcel of parcels(10_100)) bus.emit('order.shipped', { orderId: 1, parcel });
  const [error] = await client.ended;
  assert.match(error.message, /More than 10000 events/);
  assert.ok(client.received.length >= 10_000);
  assert.equal(listeners(), 0);
});

// With no time limits, a shutdown that waited for a client would never end.
const NO_TIME_LIMITS = { shutdownTimeout: Infinity, shutdownDeadline: Infinity };

it(
  'closes the app without waiting for an open subscription or server-sent events feed',
  { timeout: 60_000 },
  async (test) => {
    const { url, logs, close, listeners, subscribe } = await start(test, NO_TIME_LIMITS);
    const client = await subscribe(1);
    const feed = fetch(`${url}/feed`).then((response) => response.text());
    await until(listeners, 2);
    await close();
    await feed;
    assert.equal(await client.ended, 'completed');
    assert.deepEqual(logs, []);
  },
);

it('waits for shutdownTimeout and logs the fix when a feed is open and stopOnApplicationShutdown is not set', async (test) => {
  const graphql = GraphQLModule.forRoot({
    driver: ApolloDriver,
    autoSchemaFile: true,
    subscriptions: { 'graphql-ws': true },
  });
  const { url, logs, close, listeners } = await start(
    test,
    { shutdownTimeout: 300 },
    { imports: [graphql], providers: [ShipmentsResolver] },
  );
  const feed = fetch(`${url}/feed`).then((response) => response.text());
  await until(listeners, 1);
  await close();
  await feed;
  assert.match(logs.join('\n'), /stopOnApplicationShutdown/);
});

it('leaks the listener until the next event when the resolver is an async generator', async (test) => {
  const { bus, listeners, subscribe } = await start(test);
  const iterate = bus.iterate.bind(bus);
  const generator = (async function* () {
    for await (const shipment of iterate('order.shipped')) yield shipment;
  })();
  const stop = test.mock.method(generator, 'return');
  test.mock.method(bus, 'iterate', () => generator);
  (await subscribe(1)).unsubscribe();
  await until(() => stop.mock.callCount() > 0, true);
  assert.equal(listeners(), 1);
  bus.emit('order.shipped', { orderId: 1, parcel: 'next' });
  await until(listeners, 0);
});

it('sends a client the events that another instance publishes', async (test) => {
  const postgres = await startPostgres();
  const options = () => ({ transport: postgresOutbox({ connection: postgres.url }) });
  const [publisher, receiver] = [await start(test, options()), await start(test, options())];
  test.after(() => postgres.stop());
  const client = await receiver.subscribe(1);
  await publisher.bus.publish('order.shipped', { orderId: 2, parcel: 'other' });
  await Promise.all(
    parcels(100).map((parcel) => publisher.bus.publish('order.shipped', { orderId: 1, parcel })),
  );
  await until(() => client.received.length, 100);
  assert.deepEqual(client.received, parcels(100));
});
