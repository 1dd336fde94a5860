import { execFileSync } from 'node:child_process';
import { beforeAll, expect, it } from '@jest/globals';

const CALLS = [
  [`bus.emit('|')`, 'order.created'],
  [`bus.emit('order.cr|', { id: 'a' })`, 'order.created'],
  [`bus.publish('|')`, 'order.created'],
  [`bus.on('|', () => {})`, 'order.created'],
  [`bus.on(['db.ready', '|'], () => {})`, 'order.created'],
  [`bus.waitFor('|')`, 'order.created'],
  [`bus.waitForAll(['|'])`, 'order.created'],
  [`bus.waitFor('db.ready', { rejectOn: '|' })`, 'order.created'],
  [`bus.waitFor('order.created', { match: { | } })`, 'id'],
  [`open.emit('|')`, 'known'],
  [`TypedEventsModule.forRoot({ retain: ['|'] })`, 'order.created'],
  [`class A { @OnEvent('|') hear() {} }`, 'order.created'],
];
let offered: string[][];

// In a process of its own, where the compiler is several times as fast as under Jest.
beforeAll(() => {
  const script = 'test/types/messages/complete.js';
  offered = JSON.parse(
    String(execFileSync(process.execPath, [script, ...CALLS.map(([call]) => call)])),
  );
});

it.each(CALLS.map((call, index) => [...call, index] as [string, string, number]))(
  'TypeScript autocompletion at the cursor in %s offers "%s"',
  (_, expected, index) => expect(offered[index]).toContain(expected),
);
