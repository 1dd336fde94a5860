import { readFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { TypedEventBus } from 'nestjs-typed-events';
import { recordEvents } from 'nestjs-typed-events/testing';
import { AppModule } from '../../sample/src/app.module.js';
import { Orders } from '../../sample/src/orders/orders.service.js';
import { boot } from '../support/app.js';
import { runScript } from '../support/child.js';
import { turn, watchedBus } from '../support/helpers.js';

async function parse(diagram) {
  const child = runScript(new URL('fixtures/parse-mermaid.js', import.meta.url));
  child.process.stdin.end(diagram);
  const { code, output } = await child.exited;
  if (code !== 0) throw new Error(output);
  return JSON.parse(output);
}

it('toMermaid() links handlers to the events that they emit, with failure marks and call counts', async () => {
  const { bus } = watchedBus();
  const events = recordEvents(bus);
  bus.on('a', async function slow() {
    await turn();
    bus.emit('b');
  });
  bus.on('a', async function broken() {
    await turn();
    throw new Error('boom');
  });
  bus.emit('a');
  bus.emit('a');
  await bus.idle();
  bus.emit('c');
  events.stop();
  expect(events.toMermaid().split('\n  ')).toEqual([
    'flowchart LR',
    'e0(["a"])',
    'e1(["b"])',
    'e2(["c"])',
    'h0["slow"]',
    'h1["broken (failed)"]',
    'e0 -->|2 times| h0',
    'e0 -->|2 times| h1',
    'h0 -->|2 times| e1',
  ]);
});

it('toMermaid() escapes event names, so that Mermaid parses any name as plain text', async () => {
  const tricky = [
    'end',
    '"]) --> x',
    'a\nb',
    '%%{init: {}}%%',
    '<img src=x>',
    '`*md*`',
    '#quot;',
    'style x:#f;',
    'direction TB',
    'fa:fa-car',
    '$$x$$',
    '\\',
    '日本語 😀',
  ];
  const random = fc.sample(fc.string({ unit: 'binary', minLength: 1 }), { seed: 1, numRuns: 100 });
  const names = [...new Set([...tricky, ...random, Symbol('a "symbol"')])];
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  bus.on(
    '**',
    Object.defineProperty(() => {}, 'name', { value: 'odd"]handler' }),
  );
  for (const name of [...names, '']) bus.emit(name);
  events.stop();
  expect(await parse(events.toMermaid())).toEqual({
    labels: [...names.map(String), ' ', 'odd"]handler'],
    edges: names.length + 1,
  });
  await expect(parse('flowchart LR\n e0(["a"b"])')).rejects.toThrow('Parse error');
});

it('toMermaid() draws the committed events of a transaction and omits rolled-back events', async () => {
  const bus = new TypedEventBus();
  const events = recordEvents(bus);
  bus.on('saving', function reserve(name) {
    bus.emit(name);
  });
  await bus.transaction(() => bus.emitSerial('saving', 'kept'));
  await expect(
    bus.transaction(() => bus.emitSerial('saving', 'dropped').then(() => Promise.reject(7))),
  ).rejects.toBe(7);
  bus.emit('kept');
  events.stop();
  expect(events.toMermaid().split('\n  ').slice(1)).toEqual([
    'e0(["saving"])',
    'e1(["kept"])',
    'h0["reserve"]',
    'e0 -->|2 times| h0',
    'h0 --> e1',
  ]);
});

it('toMermaid() gives the diagram in docs/guides/testing.md for the sample app', async () => {
  const { app } = await boot({ imports: [AppModule] }, null);
  const events = recordEvents(app);
  await app.get(Orders).create({ sku: 'kettle', quantity: 1, email: 'buyer@example.com' });
  await events.settled();
  expect(readFileSync('docs/guides/testing.md', 'utf8')).toContain(events.toMermaid());
});
