import { describe, expect, it } from '@jest/globals';
import { EventEmitter2, EventEmitterModule, OnEvent as OnOldEvent } from '@nestjs/event-emitter';
import { decoratorsFor, OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import request from 'supertest';
import { httpApp } from '../support/app.js';
import { type InvoiceCreated, ledgerApp } from './ledger.js';

const old = () => EventEmitterModule.forRoot({ wildcard: true });
const alone = () => TypedEventsModule.forRoot({ suppressErrors: true });
const joined = () => [
  old(),
  TypedEventsModule.forRootAsync({
    inject: [EventEmitter2],
    useFactory: (emitter) => ({ emitter, suppressErrors: true }),
  }),
];
const typed = decoratorsFor<{
  'invoice.created': InvoiceCreated;
  'table.record.added': [string, string];
}>();

describe.each([
  ['before switching', { OnEvent: OnOldEvent, emitter: EventEmitter2, imports: [old()] }],
  [
    'on the bus, untyped',
    {
      OnEvent,
      emitter: EventEmitter2,
      imports: [alone()],
      providers: [{ provide: EventEmitter2, useExisting: TypedEventBus }],
    },
  ],
  [
    'joined, with nothing moved',
    { OnEvent: OnOldEvent, emitter: EventEmitter2, imports: joined() },
  ],
  [
    'joined, with most handlers moved',
    { OnEvent, OnLateEvent: OnOldEvent, emitter: EventEmitter2, imports: joined() },
  ],
  [
    'joined, with only the emits moved',
    { OnEvent: OnOldEvent, emitter: TypedEventBus, imports: joined() },
  ],
  [
    'joined, with all but one handler moved',
    { OnEvent, OnLateEvent: OnOldEvent, emitter: TypedEventBus, imports: joined() },
  ],
  ['after switching', { OnEvent: typed.OnEvent, emitter: TypedEventBus, imports: [alone()] }],
])('a ledger app that switches from @nestjs/event-emitter (stage: %s)', (_, step) => {
  async function afterPosting(invoice, status) {
    const { app, logs } = await httpApp(ledgerApp(step), null);
    await app.listen(0, '127.0.0.1');
    await request(app.getHttpServer()).post('/invoices').send(invoice).expect(status);
    expect(logs.warn).toEqual([]);
    return (await request(app.getHttpServer()).get('/invoices')).body;
  }

  it('commits an invoice with its journal entry, even though the mail handler fails', async () => {
    expect(await afterPosting({ id: 'a', total: 10 }, 201)).toEqual({
      rows: ['invoice a', 'journal a'],
      notes: ['indexed invoice a', 'saw invoice a'],
    });
  });

  it.each([-1, 5000])(
    'rolls back an invoice when a handler rejects its total of %i',
    async (total) => {
      expect(await afterPosting({ id: 'b', total }, 409)).toEqual({
        rows: [],
        notes: ['saw invoice b'],
      });
    },
  );
});
