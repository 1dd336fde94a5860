import { spawn } from 'node:child_process';
import { EventEmitter, getEventListeners } from 'node:events';
import { createReadStream, readFileSync } from 'node:fs';
import { createServer, type Server } from 'node:http';
import { afterEach, expect, it } from '@jest/globals';
import { iterateEvents, waitForEvent } from 'nestjs-typed-events/core';
import { collect } from '../support/helpers.js';

const servers: Server[] = [];
afterEach(() => servers.splice(0).forEach((server) => server.close()));

function httpServer() {
  const server = createServer();
  servers.push(server);
  return server;
}

it('waitForEvent() follows an HTTP server from "listening" to "close"', async () => {
  const server = httpServer();
  await waitForEvent(server, 'listening', { trigger: () => server.listen(0, '127.0.0.1') });
  expect(server.listening).toBe(true);
  await waitForEvent(server.close(), 'close');
});

it('waitForEvent() rejects when an HTTP server emits "error" for a port in use', async () => {
  const first = httpServer();
  await waitForEvent(first.listen(0, '127.0.0.1'), 'listening');
  const second = httpServer().listen((first.address() as any).port, '127.0.0.1');
  await expect(waitForEvent(second, 'listening')).rejects.toMatchObject({ code: 'EADDRINUSE' });
  expect(second.listenerCount('error')).toBe(0);
});

it('waitForEvent() resolves with the file descriptor when a read stream opens', async () => {
  const file = createReadStream('package.json');
  expect(await waitForEvent(file, 'open')).toEqual(expect.any(Number));
  file.destroy();
});

it('iterateEvents() yields every chunk of a read stream until the endOn event', async () => {
  const file = createReadStream('package.json', { encoding: 'utf8', highWaterMark: 256 });
  const chunks = await collect(iterateEvents(file, 'data', { endOn: 'end' }));
  expect(chunks.join('')).toBe(readFileSync('package.json', 'utf8'));
});

it('waitForEvent() rejects when a read stream cannot find the file', async () => {
  await expect(waitForEvent(createReadStream('missing'), 'open')).rejects.toMatchObject({
    code: 'ENOENT',
  });
});

it('iterateEvents() throws when a read stream cannot find the file', async () => {
  await expect(collect(iterateEvents(createReadStream('missing'), 'data'))).rejects.toMatchObject({
    code: 'ENOENT',
  });
});

it('waitForEvent() with multiArgs resolves with the exit code and signal of a child process', async () => {
  const child = spawn(process.execPath, ['-e', 'process.exit(3)'], { stdio: 'ignore' });
  expect(await waitForEvent(child, 'exit', { multiArgs: true })).toEqual([3, null]);
});

const listenersOn = (target: EventTarget) =>
  ['ping', 'pong', 'error'].flatMap((name) => getEventListeners(target, name));

it('waitForEvent() resolves with the matching event of an EventTarget', async () => {
  const target = new EventTarget();
  const wait = waitForEvent(target, ['ping', 'pong'], { match: { type: 'pong' } });
  const pong = new Event('pong');
  target.dispatchEvent(new Event('ping'));
  target.dispatchEvent(pong);
  expect(await wait).toBe(pong);
  expect(listenersOn(target)).toEqual([]);
});

it('iterateEvents() yields the events of an EventTarget', async () => {
  const target = new EventTarget();
  const events = collect(iterateEvents(target, 'ping', { limit: 1 }));
  const ping = new Event('ping');
  target.dispatchEvent(ping);
  expect((await events)[0]).toBe(ping);
  expect(listenersOn(target)).toEqual([]);
});

it('waitForEvent() treats "*" as a literal name, not a wildcard', async () => {
  const emitter = new EventEmitter();
  const wait = waitForEvent(emitter, '*');
  emitter.emit('other', 'ignored');
  emitter.emit('*', 'star');
  expect(await wait).toBe('star');
  expect(emitter.eventNames()).toEqual([]);
});

it('waitForEvent() resolves when the awaited event is "error"', async () => {
  const emitter = new EventEmitter();
  const wait = waitForEvent(emitter, 'error');
  emitter.emit('error', 'heard');
  expect(await wait).toBe('heard');
  expect(emitter.eventNames()).toEqual([]);
});

it('waitForEvent() with an empty rejectOn ignores "error" events', async () => {
  const emitter = new EventEmitter().once('error', () => {});
  const wait = waitForEvent(emitter, 'a', { rejectOn: [] });
  emitter.emit('error', 'ignored');
  emitter.emit('a', 1);
  expect(await wait).toBe(1);
  expect(emitter.eventNames()).toEqual([]);
});

it('waitForEvent() names the event when the timeout expires', async () => {
  await expect(waitForEvent(new EventEmitter(), 'a', { timeout: 1 })).rejects.toThrow(
    'waiting for "a"',
  );
});

it('waitForEvent() rejects an object that is not an emitter', async () => {
  await expect(waitForEvent({} as any, 'a')).rejects.toThrow(
    'has no on() or addListener() or addEventListener()',
  );
});

it('waitForEvent() resubscribes after a filtered event if the emitter only has once()', async () => {
  const inner = new EventEmitter();
  const emitter = { once: (name, listener) => inner.once(name, listener) };
  const wait = waitForEvent(emitter, 'n', { filter: (n) => n === 3, rejectOn: 'failed' });
  for (const n of [1, 2, 3, 4]) inner.emit('n', n);
  inner.emit('failed');
  expect(await wait).toBe(3);
  expect(inner.eventNames()).toEqual([]);
});
