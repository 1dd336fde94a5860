// The body of a test, which each runner calls.
import assert from 'node:assert/strict';
import { Test } from '@nestjs/testing';
import { recordEvents } from 'nestjs-typed-events/testing';
import { AppModule, Orders } from './app.js';

export async function scenario() {
  const app = await Test.createTestingModule({ imports: [AppModule] }).compile();
  const events = recordEvents(app);
  await app.init();
  app.get(Orders).create({ id: 'first' });

  assert.equal((await events.waitFor('mail.sent')).orderId, 'first');
  await events.settled();
  assert.equal(events.payloads('db.ready').length, 1);
  await assert.rejects(
    events.waitFor('order.created', { match: { id: 'frist' }, timeout: 10 }),
    /payload.id is 'first', not 'frist'/,
  );
  await app.close();
}
