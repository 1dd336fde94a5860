import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { after, it } from 'node:test';
import { createObserveModule } from '@nestjs/observe';
import { OnEvent, TypedEventsModule } from 'nestjs-typed-events';
import { serve } from './app.js';

const collector = createServer((_, response) => response.end('{}')).listen(0, '127.0.0.1');
await once(collector, 'listening');
const endpoint = `http://127.0.0.1:${(collector.address() as any).port}`;
const { ObserveModule, ObserveInstrument } = createObserveModule();

class Mail {
  @OnEvent('a') async send() {
    throw new Error('smtp down');
  }
}

const failures = [];
const routes = {
  emitAsync: (bus) => void bus.emitAsync('a'),
  emitSerial: (bus) => void bus.emitSerial('a'),
  publish: (bus) => void bus.publish('b', () => {}),
  publishWith: (bus) => void bus.publishWith({ id: '' }, 'b'),
  transaction: (bus) => bus.transaction(() => void bus.emit('a')),
  awaited: (bus) => bus.emitAsync('a').catch(({ message }) => message),
  cancel: (bus) =>
    [
      bus.waitFor('x'),
      bus.waitForAny(['x']),
      bus.waitForAll(['x']),
      bus.listenOnly().waitForMany('x', 1),
    ].map((wait) => wait.cancel()).length,
  timeout: (bus) => bus.waitFor('x', { timeout: 1 }).catch(({ stack }) => stack.split('\n')[1]),
  isTraced: (bus) => bus.emit !== Object.getPrototypeOf(bus).emit,
};
const { app, bus, get } = await serve(
  {
    imports: [
      TypedEventsModule.forRoot({ onError: (error) => failures.push(error) }),
      ObserveModule.forRoot({ serviceId: 'test', endpoint } as any),
    ],
    providers: [Mail],
  },
  routes,
  { instrument: ObserveInstrument },
);
const text = async (route) => (await get(route)).text();

after(async () => {
  await app.close();
  collector.close().closeAllConnections();
});

it('@nestjs/observe wraps the bus in a tracing proxy', async () =>
  assert.equal(await text('isTraced'), 'true'));

for (const route of ['emitAsync', 'emitSerial', 'publish', 'publishWith', 'transaction']) {
  it(`sends a handler failure to onError when the caller does not await ${route}()`, async () => {
    await text(route);
    await bus.idle();
    assert.equal(failures.splice(0).length, 1);
  });
}

it('sends the failure of an awaited emit to the caller and not to onError', async () => {
  assert.deepEqual(await text('awaited'), 'smtp down');
  assert.deepEqual(failures, []);
});

it('waitFor() still offers cancel() and reports its call site when called through the tracing proxy', async () => {
  assert.equal(await text('cancel'), '4');
  assert.match(await text('timeout'), /observe\.test\.js/);
});
