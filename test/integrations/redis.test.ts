import assert from 'node:assert/strict';
import { after, it } from 'node:test';
import { TerminusModule } from '@nestjs/terminus';
import { SpanStatusCode, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { Redis } from 'ioredis';
import { ClsModule, ClsServiceManager } from 'nestjs-cls';
import { OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { redisStreams } from 'nestjs-typed-events/redis';
import { Pool } from 'pg';
import { serve } from './app.js';
import { relay } from './recipes/relay.js';
import { events } from './recipes/tenant.js';
import { tracing } from './recipes/tracing.js';
import { startPostgres, startRedis } from './servers.js';

const redis = await startRedis();
process.env.REDIS_URL = redis.url;
const transport = () => redisStreams({ connection: redis.url, retryDelay: 1 });
after(() => redis.stop());

it('keeps one OpenTelemetry trace from a request through Redis to each attempt of a handler', async () => {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  class Mail {
    @OnEvent('traced', { group: 'mail', envelope: true }) send({ attempt }: any) {
      if (attempt === 1) throw new Error('not yet');
      worker.bus.emit('done');
    }
  }
  const imports = () => [
    TypedEventsModule.forRoot({ ...tracing, transport: transport(), onError() {} }),
  ];
  const worker = await serve({ imports: imports(), providers: [Mail] });
  const order = (bus) =>
    trace
      .getTracer('test')
      .startActiveSpan('request', (span) =>
        bus.transaction(() => bus.publish('traced')).finally(() => span.end()),
      );
  const web = await serve({ imports: imports() }, { order });
  await worker.bus.waitFor('done', { trigger: () => web.get('order') });
  await Promise.all([worker.app.close(), web.app.close()]);

  const spans = exporter.getFinishedSpans();
  const { traceId, spanId } = spans.find(({ name }) => name === 'request').spanContext();
  assert.deepEqual(
    spans
      .filter(({ name }) => name === 'Mail.send')
      .map((span) => [span.spanContext().traceId, span.parentSpanContext.spanId, span.status.code]),
    [SpanStatusCode.ERROR, SpanStatusCode.UNSET].map((code) => [traceId, spanId, code]),
  );
});

it('passes the nestjs-cls tenant to local and remote handlers under concurrent traffic', async () => {
  const cls = ClsServiceManager.getClsService<any>();
  const setup = (store, request) => store.set('tenant', request.headers.tenant);
  const { app, bus, get } = await serve(
    { imports: [ClsModule.forRoot({ global: true, middleware: { mount: true, setup } }), events] },
    {
      order: (bus) =>
        bus.publish('ordered', bus.emit('ordered', cls.get('tenant')) && cls.get('tenant')),
    },
  );
  bus.on('ordered', (tenant) => bus.emit('seen', tenant === cls.get('tenant')), {
    group: 'tenants',
  });
  const tenants = Array.from({ length: 50 }, (_, n) => `tenant ${n}`);
  const trigger = () => Promise.all(tenants.map((tenant) => get('order', { tenant })));
  assert.deepEqual(await bus.waitForMany('seen', 100, { trigger }), Array(100).fill(true));
  await app.close();
});

it('keeps the event id when the same outbox row is published a second time', async () => {
  const postgres = await startPostgres();
  const pool = new Pool({ connectionString: postgres.url });
  await pool.query(`create table outbox (id serial, name text, payload jsonb, failures integer default 0);
    insert into outbox (name, payload) values ('relayed', '{"n": 1}');
    alter table outbox add primary key (id);
    create table obstacle as select id from outbox;
    alter table obstacle add foreign key (id) references outbox`);
  const bus = new TypedEventBus({ transport: transport() });
  bus.on('relayed', ({ id, payload }) => bus.emit('got', { id, payload }), {
    group: 'relayed',
    envelope: true,
  });
  const got = bus.waitForMany('got', 2);
  await assert.rejects(relay(pool, bus, true), /foreign key/);
  await pool.query('drop table obstacle');
  await relay(pool, bus, true);
  assert.deepEqual(await got, Array(2).fill({ id: 'outbox-1', payload: { n: 1 } }));
  await Promise.all([bus.close(), pool.end()]);
  await postgres.stop();
});

it('reports the status() of the transport in a Terminus health check', async (test) => {
  // The recipe creates a PostgreSQL transport, which never connects here. Redis takes its place.
  process.env.DATABASE_URL = 'postgres://127.0.0.1/unused';
  const { HealthController, transport: recipeTransport } =
    await import('./recipes/transport-health.js');
  const redisTransport = transport();
  test.mock.method(recipeTransport, 'status', () => redisTransport.status());
  const { app, url } = await serve({
    imports: [
      TerminusModule,
      TypedEventsModule.forRoot({ transport: redisTransport, onError() {} }),
    ],
    controllers: [HealthController],
  });
  const [client, statuses] = [new Redis(redis.url), []];
  const look = async () => statuses.push((await fetch(`${url}/health`)).status);
  await look();
  await client.replicaof('127.0.0.1', 1);
  await look();
  await client.replicaof('NO', 'ONE');
  await look();
  client.disconnect();
  await app.close();
  assert.deepEqual(statuses, [200, 503, 200]);
});
