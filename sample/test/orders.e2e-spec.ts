import { get } from 'node:http';
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import type { INestApplication } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { TypedEventBus, waitForEvent } from 'nestjs-typed-events';
import { type EventRecorder, recordEvents } from 'nestjs-typed-events/testing';
import request from 'supertest';
import { AppModule } from '../src/app.module.js';
import { Ledger } from '../src/ledger/ledger.service.js';
import { Mail } from '../src/mail/mail.service.js';
import { MailServer } from '../src/mail/mail-server.service.js';

const kettles = { sku: 'kettle', quantity: 2, email: 'buyer@example.com' };

let app: INestApplication;
let events: EventRecorder;

beforeEach(async () => {
  const module = await Test.createTestingModule({ imports: [AppModule] }).compile();
  events = recordEvents(module);
  app = module.createNestApplication();
  await app.listen(0, '127.0.0.1');
});

afterEach(() => app.close());

const order = (body: object) => request(app.getHttpServer()).post('/orders').send(body);

it('connects to the database before it serves', () => {
  expect(events.all().map(({ name }) => name)).toEqual(['db.ready']);
});

it('takes payment for an order and mails a receipt', async () => {
  const { body } = await order(kettles).expect(201);

  const receipt = await events.waitFor('mail.sent', { match: { orderId: body.id } });

  expect(receipt.to).toBe(kettles.email);
  await events.settled();
  expect(events.payloads('payment.captured')).toMatchObject([{ cents: 5000 }]);
  await request(app.getHttpServer())
    .get('/orders')
    .expect([{ ...body, status: 'paid' }]);
});

it('refuses an order that is out of stock, and charges nothing', async () => {
  await order({ ...kettles, quantity: 500 }).expect(409);
  await events.expectNone(['order.created', 'payment.captured']);
});

it('leaves no mail, order or stock reservation behind when an order is rolled back', async () => {
  const answers = await Promise.all([60, 60].map((quantity) => order({ ...kettles, quantity })));
  const placed = answers.find(({ status }) => status === 201)!.body;

  await events.waitFor('mail.sent');
  await events.settled();

  expect(answers.map(({ status }) => status).sort()).toEqual([201, 409]);
  expect(events.payloads('mail.sent')).toEqual([{ orderId: placed.id, to: kettles.email }]);
  await request(app.getHttpServer())
    .get('/orders')
    .expect([{ ...placed, status: 'paid' }]);
  await order({ ...kettles, quantity: 40 }).expect(201);
});

it('does not oversell when many buyers order at once', async () => {
  const toaster = { ...kettles, sku: 'toaster', quantity: 1 };
  const answers = await Promise.all(Array.from({ length: 30 }, () => order(toaster)));
  await events.settled();

  const sold = answers.filter(({ status }) => status === 201).map(({ body }) => body.id as string);
  const mailed = events.payloads('mail.sent').map(({ orderId }) => orderId);
  expect(sold.length).toBe(20);
  expect(mailed.sort()).toEqual(sold.sort());
});

it('mails the receipt although the mail server fails twice', async () => {
  const away = new Error('The mail server is away.');
  const send = jest
    .spyOn(app.get(MailServer), 'send')
    .mockRejectedValueOnce(away)
    .mockRejectedValueOnce(away);
  await order(kettles).expect(201);

  // It skips the delays between the attempts.
  await events.settled();

  expect(send.mock.calls.length).toBe(3);
  expect(events.payloads('mail.sent').length).toBe(1);
});

it('books and mails an order once when its event is delivered twice', async () => {
  const { body } = await order(kettles).expect(201);
  await events.settled();

  await app.get(TypedEventBus).publish('order.created', body);
  await events.settled();

  expect(await app.get(Ledger).list()).toEqual([{ orderId: body.id, cents: 5000 }]);
  expect(events.payloads('mail.sent').length).toBe(1);
  await request(app.getHttpServer())
    .get('/orders')
    .expect([{ ...body, status: 'paid' }]);
});

it('logs several receipts as one batch', async () => {
  const logReceipts = jest.spyOn(app.get(Mail), 'logReceipts');
  const trigger = () => Promise.all([1, 2, 3].map(() => order(kettles)));
  await app.get(TypedEventBus).waitForMany('mail.sent', 3, { trigger });

  // It closes the batch.
  await events.settled();

  expect(logReceipts.mock.calls.map(([receipts]) => receipts.length)).toEqual([3]);
});

it('refuses a malformed order', async () => {
  await order({ sku: 'kettle' }).expect(400);
  await events.expectNone('checkout.started');
});

it('streams orders to the feed, and ends the feed when the app closes', async () => {
  const feed = await fetch(`${await app.getUrl()}/orders/feed`);
  await order(kettles).expect(201);
  await events.waitFor('order.paid');

  await app.close();

  expect((await feed.text()).match(/event: .*/g)).toEqual([
    'event: order.created',
    'event: order.paid',
  ]);
});

it('removes the listener of the order feed when the client disconnects', async () => {
  const bus = app.get(TypedEventBus);
  const before = bus.listenerCount('order.*');
  const closed = new Promise((resolve) =>
    app
      .getHttpServer()
      .once('connection', (socket: NodeJS.Socket) => socket.once('close', resolve)),
  );
  const client = get(`${await app.getUrl()}/orders/feed`);
  await waitForEvent(client, 'response');
  expect(bus.listenerCount('order.*')).toBe(before + 1);

  client.destroy();
  await closed;

  expect(bus.listenerCount('order.*')).toBe(before);
});
