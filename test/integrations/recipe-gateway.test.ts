import assert from 'node:assert/strict';
import { it, type TestContext } from 'node:test';
import { Injectable } from '@nestjs/common';
import { TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import { io } from 'socket.io-client';
import { serve } from './app.js';
import { ShipmentsGateway } from './recipes/typed/shipments-gateway.js';
import { startPostgres } from './servers.js';
import { until } from './until.js';

const parcels = (length: number) => Array.from({ length }, (_, n) => `parcel ${n}`);

async function start(test: TestContext, options = {}, providers = []) {
  const failures: unknown[] = [];
  const { app, url, bus } = await serve({
    imports: [TypedEventsModule.forRoot({ ...options, onError: (error) => failures.push(error) })],
    providers: [...providers, ShipmentsGateway],
  });
  let closed: Promise<void>;
  const close = () => (closed ??= app.close());
  test.after(close);

  /** Connects a client, and resolves once it has joined the order's room. */
  async function watch(orderId: number) {
    const socket = io(url, { forceNew: true, reconnection: false, transports: ['websocket'] });
    const received: string[] = [];
    socket.on('shipped', ({ parcel }) => received.push(parcel));
    assert.equal(await socket.timeout(20_000).emitWithAck('watch', orderId), 'watching');
    return { socket, received };
  }
  const rooms = () => app.get<any>(ShipmentsGateway).server.sockets.adapter.rooms;
  return { bus, failures, close, watch, rooms };
}

it('sends each client the events of its own order, in order, during a burst', async (test) => {
  const { bus, watch } = await start(test);
  const [first, second] = [await watch(1), await watch(2)];
  for (const parcel of parcels(2000)) bus.emit('order.shipped', { orderId: 1, parcel });
  bus.emit('order.shipped', { orderId: 2, parcel: 'other' });
  await until(() => first.received.length + second.received.length, 2001);
  assert.deepEqual(first.received, parcels(2000));
  assert.deepEqual(second.received, ['other']);
});

it('uses one listener for all clients, and leaves no room behind when they disconnect', async (test) => {
  const { bus, watch, rooms } = await start(test);
  const clients = [await watch(1), await watch(2)];
  assert.equal(bus.listenerCount('order.shipped'), 1);
  for (const { socket } of clients) socket.disconnect();
  await until(() => rooms().size, 0);
  assert.equal(bus.listenerCount('order.shipped'), 1);
});

it('handles events emitted during startup without failing, and does not replay them to later clients', async (test) => {
  @Injectable()
  class EarlyEmitter {
    constructor(private readonly events: TypedEventBus) {
      events.emit('order.shipped', { orderId: 1, parcel: 'from a constructor' });
    }
    onModuleInit() {
      this.events.emit('order.shipped', { orderId: 1, parcel: 'from onModuleInit' });
    }
  }
  let calls = 0;
  const around = (next) => (calls++, next());
  const { bus, failures, watch } = await start(test, { around }, [EarlyEmitter]);
  assert.equal(calls, 2);
  assert.deepEqual(failures, []);

  const client = await watch(1);
  bus.emit('order.shipped', { orderId: 1, parcel: 'live' });
  await until(() => client.received.length, 1);
  assert.deepEqual(client.received, ['live']);
});

it('closes the app without waiting for a connected client', { timeout: 60_000 }, async (test) => {
  // With no limits, a shutdown that waited for the client would never end.
  const { failures, close, watch } = await start(test, {
    shutdownTimeout: Infinity,
    shutdownDeadline: Infinity,
  });
  const { socket } = await watch(1);
  const disconnected = new Promise((resolve) => socket.once('disconnect', resolve));
  await close();
  assert.equal(await disconnected, 'transport close');
  assert.deepEqual(failures, []);
});

it('sends a published event once to the clients of every instance', async (test) => {
  const postgres = await startPostgres();
  const options = () => ({ transport: postgresOutbox({ connection: postgres.url }) });
  const [publisher, other] = [await start(test, options()), await start(test, options())];
  test.after(() => postgres.stop());
  const clients = [await publisher.watch(1), await other.watch(1)];
  await Promise.all(
    parcels(100).map((parcel) => publisher.bus.publish('order.shipped', { orderId: 1, parcel })),
  );
  for (const { received } of clients) {
    await until(() => received.length, 100);
    assert.deepEqual(received, parcels(100));
  }
});
