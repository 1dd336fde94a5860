import assert from 'node:assert/strict';
import { it } from 'node:test';
import * as Sentry from '@sentry/nestjs';
import { OnEvent, TypedEventsModule } from 'nestjs-typed-events';
import { serve } from './app.js';
import { sentry } from './recipes/sentry.js';

it('reports a span and the thrown error to Sentry when a handler fails', async () => {
  const items = [];
  Sentry.init({
    dsn: 'http://key@127.0.0.1/1',
    tracesSampleRate: 1,
    defaultIntegrations: false,
    transport: () => ({
      send: async ([, sent]) => (items.push(...sent), {}),
      flush: async () => true,
    }),
  });
  const spans = [];
  Sentry.getClient().on('spanEnd', (span) => spans.push(Sentry.spanToJSON(span)));
  class Mail {
    @OnEvent('order.created') async send() {
      throw new Error('smtp down');
    }
  }
  const { app, get } = await serve(
    { imports: [TypedEventsModule.forRoot(sentry)], providers: [Mail] },
    { order: (bus) => Sentry.startSpan({ name: 'request' }, () => bus.emit('order.created', {})) },
  );
  await get('order');
  await app.close();
  await Sentry.close();

  const errors = items.filter(([{ type }]) => type === 'event').map(([, event]) => event);
  assert.deepEqual(
    errors.map(({ exception, tags }) => [exception.values[0].value, tags.event, tags.handler]),
    [['smtp down', 'order.created', 'Mail.send']],
  );
  const [request, handler] = spans;
  assert.equal(handler.parent_span_id, request.span_id);
  assert.match(JSON.stringify(handler), /event order\.created/);
  assert.match(handler.status, /error/);
});
