import { spawn } from 'node:child_process';
import { EventEmitter, getEventListeners } from 'node:events';
import { createReadStream, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { expect, it } from '@jest/globals';
import { iterateEvents, waitForEvent } from 'nestjs-typed-events/core';
import { collect } from '../support/helpers.js';

it('waits for an HTTP server to listen, and fails on a port in use', async () => {
  const [server, rival] = [createServer(), createServer()];
  await waitForEvent(server, 'listening', { trigger: () => server.listen(0, '127.0.0.1') });
  rival.listen((server.address() as any).port, '127.0.0.1');
  await expect(waitForEvent(rival, 'listening')).rejects.toMatchObject({ code: 'EADDRINUSE' });
  expect(rival.listenerCount('error')).toBe(0);
  await waitForEvent(server.close(), 'close');
});

it('waits for a file to open and reads it, and fails on a missing one', async () => {
  const file = createReadStream('package.json', { encoding: 'utf8', highWaterMark: 256 });
  expect(await waitForEvent(file, 'open')).toEqual(expect.any(Number));
  const chunks = await collect(iterateEvents(file, 'data', { endOn: 'end' }));
  expect(chunks.join('')).toBe(readFileSync('package.json', 'utf8'));
  await expect(waitForEvent(createReadStream('missing'), 'open')).rejects.toMatchObject({
    code: 'ENOENT',
  });
  await expect(collect(iterateEvents(createReadStream('missing'), 'data'))).rejects.toMatchObject({
    code: 'ENOENT',
  });
});

it('gives the code and signal of a child process', async () => {
  const child = spawn(process.execPath, ['-e', 'process.exit(3)'], { stdio: 'ignore' });
  expect(await waitForEvent(child, 'exit', { multiArgs: true })).toEqual([3, null]);
});

it('listens to an EventTarget, and leaves nothing on it', async () => {
  const target = new EventTarget();
  const wait = waitForEvent(target, ['ping', 'pong'], { match: { type: 'pong' } });
  const events = collect(iterateEvents(target, 'ping', { limit: 1 }));
  const [ping, pong] = [new Event('ping'), new Event('pong')];
  target.dispatchEvent(ping);
  target.dispatchEvent(pong);
  expect(await wait).toBe(pong);
  expect((await events)[0]).toBe(ping);
  expect(['ping', 'pong', 'error'].flatMap((name) => getEventListeners(target, name))).toEqual([]);
});

it('takes names literally, can wait for error, and can leave it alone', async () => {
  const emitter = new EventEmitter();
  const waits = [waitForEvent(emitter, '*', { rejectOn: [] }), waitForEvent(emitter, 'error')];
  emitter.emit('error', 'heard');
  emitter.emit('*', 'star');
  expect([await Promise.all(waits), emitter.eventNames()]).toEqual([['star', 'heard'], []]);
});

it('times out, and refuses what is not an emitter', async () => {
  await expect(waitForEvent(new EventEmitter(), 'a', { timeout: 1 })).rejects.toThrow(
    'waiting for "a"',
  );
  await expect(waitForEvent({} as any, 'a')).rejects.toThrow(
    'has no on() or addListener() or addEventListener()',
  );
});

it('waits on an emitter that has only once, past events that do not match', async () => {
  const inner = new EventEmitter();
  const emitter = { once: (name, listener) => inner.once(name, listener) };
  const wait = waitForEvent(emitter, 'n', { filter: (n) => n === 3, rejectOn: 'failed' });
  for (const n of [1, 2, 3, 4]) inner.emit('n', n);
  inner.emit('failed');
  expect([await wait, inner.eventNames()]).toEqual([3, []]);
});
