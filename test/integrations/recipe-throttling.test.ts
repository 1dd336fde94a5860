import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { describe, it, type TestContext } from 'node:test';
import { Test } from '@nestjs/testing';
import { statsOf, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { CrmSync } from './recipes/typed/rate-limit.js';
import { ProgressReporter } from './recipes/typed/throttle.js';

async function start(provider, options = {}) {
  const failures: { error: any; event: any }[] = [];
  const onError = (error, { event }) => void failures.push({ error, event });
  const app = await Test.createTestingModule({
    imports: [TypedEventsModule.forRoot({ ...options, onError })],
    providers: [provider],
  }).compile();
  await app.init();
  return { app, failures, events: app.get(TypedEventBus) };
}

describe('debounce with maxWait equal to wait', () => {
  /** Starts the recipe on fake timers, with a dashboard that takes `latency` ms to answer. */
  async function startReporter(test: TestContext, latency = 0) {
    const { app, events } = await start(ProgressReporter);
    const calls: { at: number; uploadId: string; bytes: number }[] = [];
    let now = 0;
    test.mock.timers.enable({ apis: ['setTimeout'] });
    test.mock.method(globalThis, 'fetch', async (_url, { body }) => {
      calls.push({ at: now, ...JSON.parse(body) });
      if (latency > 0) await new Promise((resolve) => setTimeout(resolve, latency));
    });
    async function advance(duration: number) {
      for (const end = now + duration; now < end;) {
        now += 10;
        test.mock.timers.tick(10);
        await new Promise(setImmediate);
      }
    }
    /** Emits every 10 ms, with the current time as the number of bytes. */
    async function emitFor(duration: number) {
      for (const end = now + duration; now < end; await advance(10)) {
        events.emit('upload.progressed', { uploadId: 'a', bytes: now });
      }
    }
    return { app, events, calls, advance, emitFor };
  }

  it('calls the handler once a second with the latest event, and delivers the final event', async (test) => {
    const { app, calls, advance, emitFor } = await startReporter(test);
    await emitFor(3500);
    await advance(3000);
    assert.deepEqual(calls, [
      { at: 1000, uploadId: 'a', bytes: 990 },
      { at: 2000, uploadId: 'a', bytes: 1990 },
      { at: 3000, uploadId: 'a', bytes: 2990 },
      { at: 4000, uploadId: 'a', bytes: 3490 },
    ]);
    await app.close();
  });

  it('starts the next call of a slow handler when the previous call ends, with the latest event', async (test) => {
    const { app, calls, advance, emitFor } = await startReporter(test, 2500);
    await emitFor(5000);
    await advance(5000);
    assert.deepEqual(calls, [
      { at: 1000, uploadId: 'a', bytes: 990 },
      { at: 3500, uploadId: 'a', bytes: 3490 },
      { at: 6000, uploadId: 'a', bytes: 4990 },
    ]);
    await app.close();
  });

  it('reduces a burst that is larger than maxQueued to one call for each key', async (test) => {
    const { app, events, calls, advance } = await startReporter(test);
    for (let bytes = 1; bytes <= 20_000; bytes++) {
      for (const uploadId of ['a', 'b']) events.emit('upload.progressed', { uploadId, bytes });
    }
    await advance(3000);
    assert.deepEqual(calls, [
      { at: 1000, uploadId: 'a', bytes: 20_000 },
      { at: 1000, uploadId: 'b', bytes: 20_000 },
    ]);
    await app.close();
  });

  it('delivers the pending event at shutdown without waiting for the interval', async (test) => {
    const { app, calls, emitFor } = await startReporter(test);
    await emitFor(100);
    await app.close();
    assert.deepEqual(calls, [{ at: 100, uploadId: 'a', bytes: 90 }]);
  });
});

describe('rate limiting by sleeping in the handler', () => {
  const emails = (length: number) => Array.from({ length }, (_, n) => `${n}@example.com`);

  /** Starts the recipe with a local CRM, and emits `count` events at once. */
  async function startBurst(
    test: TestContext,
    count: number,
    { status = 200, latency = 0, options = {} } = {},
  ) {
    const requests: { at: number; email: string }[] = [];
    const crm = createServer(async (request, response) => {
      const at = performance.now();
      requests.push({ at, ...((await json(request)) as { email: string }) });
      setTimeout(() => response.writeHead(status).end(), latency);
    }).listen(0, '127.0.0.1');
    await once(crm, 'listening');
    test.after(() => crm.close().closeAllConnections());
    process.env.CRM_URL = `http://127.0.0.1:${(crm.address() as AddressInfo).port}`;
    const started = await start(CrmSync, options);
    for (const email of emails(count)) started.events.emit('contact.changed', { email });
    return { ...started, requests };
  }

  function assertAtMostFivePerSecond(requests: { at: number }[]) {
    const times = requests.map(({ at }) => at).sort((a, b) => a - b);
    for (let n = 5; n < times.length; n++) {
      const span = times[n] - times[n - 5];
      // Node's timers count whole milliseconds, so one can fire slightly early.
      assert.ok(span >= 998, `Six requests arrived within ${span} ms.`);
    }
  }

  for (const [service, latency] of Object.entries({ fast: 0, slow: 300 })) {
    it(`sends every event of a burst to a ${service} service, at most five in any second`, async (test) => {
      const { app, events, failures, requests } = await startBurst(test, 12, { latency });
      await events.idle();
      assert.deepEqual(requests.map(({ email }) => email).sort(), emails(12).sort());
      assertAtMostFivePerSecond(requests);
      assert.deepEqual(failures, []);
      await app.close();
    });
  }

  it('keeps to the limit and reports each failure when the service answers 429', async (test) => {
    const { app, events, failures, requests } = await startBurst(test, 7, { status: 429 });
    await events.idle();
    assertAtMostFivePerSecond(requests);
    assert.deepEqual(
      failures.map(({ error }) => error.message),
      Array(7).fill('The CRM answered 429.'),
    );
    await app.close();
  });

  it('queues 10,000 events, and reports the next event as an overflow', async (test) => {
    const options = { shutdownTimeout: 100 };
    const { app, events, failures } = await startBurst(test, 10_006, { options });
    const [{ running, waiting }] = statsOf(events);
    assert.deepEqual({ running, waiting }, { running: 5, waiting: 10_000 });
    await app.close();
    const overflows = failures.filter(({ error }) => error.name === 'BufferOverflowError');
    assert.deepEqual(
      overflows.map(({ event }) => event.payload.email),
      ['10005@example.com'],
    );
  });

  it('processes a short backlog at the same rate during shutdown', async (test) => {
    const { app, failures, requests } = await startBurst(test, 7);
    await app.close();
    assert.equal(requests.length, 7);
    assertAtMostFivePerSecond(requests);
    assert.deepEqual(failures, []);
  });

  it('reports every event that is still unsent when shutdownTimeout ends', async (test) => {
    const options = { shutdownTimeout: 1500 };
    const { app, failures, requests } = await startBurst(test, 200, { options });
    await app.close();
    const sent = requests.map(({ email }) => email);
    const reported = failures.map(({ event }) => event.payload.email);
    assert.ok(sent.length < 200);
    assert.deepEqual(new Set([...sent, ...reported]), new Set(emails(200)));
    assert.deepEqual(new Set(failures.map(({ error }) => error.name)), new Set(['BusClosedError']));
  });
});
