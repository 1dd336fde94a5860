import assert from 'node:assert/strict';
import { after, it } from 'node:test';
import { setTimeout as pause } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { TypedEventBus } from 'nestjs-typed-events';
import { recordEvents } from 'nestjs-typed-events/testing';
import { DataSource } from 'typeorm';
import { Orders } from '../../sample/src/orders/orders.service.js';
import { startPostgres } from './servers.js';

const postgres = await startPostgres();
after(() => postgres.stop('SIGQUIT'));

// AppModule reads DATABASE_URL on import, to decide whether to load ShippingModule.
process.env.DATABASE_URL = postgres.url;
const { AppModule } = await import('../../sample/src/app.module.js');

const boot = () =>
  NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });

it('the sample app on PostgreSQL keeps its stock and its delayed shipment across a restart', async (test) => {
  const request = { sku: 'kettle', quantity: 60, email: 'buyer@example.com' };
  const first = await boot();
  test.after(() => first.close());
  const mailed = first.get(TypedEventBus).waitFor('mail.sent', { timeout: 20_000 });
  const order = await first.get(Orders).create(request);
  assert.equal((await mailed).orderId, order.id);
  await untilShipmentIs('packing', first.get(DataSource));
  await first.close();

  const second = await boot();
  test.after(() => second.close());
  const events = recordEvents(second);
  await assert.rejects(second.get(Orders).create(request), /Only 40 left/);
  await untilShipmentIs('shipped', second.get(DataSource));

  const orders = await second.get(Orders).list();
  assert.deepEqual(
    orders.map(({ id, status }) => ({ id, status })),
    [{ id: order.id, status: 'paid' }],
  );
  assert.deepEqual(events.payloads('mail.sent'), []);
});

async function untilShipmentIs(status: string, dataSource: DataSource) {
  const deadline = Date.now() + 20_000;
  for (;;) {
    const [shipment] = await dataSource.query('select status from shipments');
    if (shipment?.status === status) return;
    assert.ok(Date.now() < deadline, `The shipment is ${shipment?.status}, not ${status}.`);
    await pause(20);
  }
}
