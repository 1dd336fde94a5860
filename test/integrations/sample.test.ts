import assert from 'node:assert/strict';
import { it } from 'node:test';
import { NestFactory } from '@nestjs/core';
import { recordEvents } from 'nestjs-typed-events/testing';
import { AppModule } from '../../sample/src/app.module.js';
import { Orders } from '../../sample/src/orders/orders.service.js';
import { startPostgres } from './servers.js';

it('the sample app on PostgreSQL persists and mails only the accepted orders', async () => {
  const postgres = await startPostgres();
  process.env.DATABASE_URL = postgres.url;
  const outcomes = [];
  for (const _ of [1, 2]) {
    const app = await NestFactory.createApplicationContext(AppModule, { logger: false });
    const [events, orders] = [recordEvents(app), app.get(Orders)];
    await orders
      .create({ sku: 'kettle', quantity: 60, email: 'buyer@example.com' })
      .catch(() => {});
    await events.settled();
    outcomes.push([
      events.payloads('mail.sent').length,
      (await orders.list()).map(({ status }) => status),
    ]);
    await app.close();
  }
  await postgres.stop();
  assert.deepEqual(outcomes, [
    [1, ['paid']],
    [0, ['paid']],
  ]);
});
