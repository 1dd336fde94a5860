// Compiled against @types/node 20 and against the newest.
import type { ChildProcess } from 'node:child_process';
import { EventEmitter } from 'node:events';
import type { ReadStream } from 'node:fs';
import type { IncomingMessage, Server } from 'node:http';
import type { Interface } from 'node:readline';
import { expectTypeOf } from 'expect-type';
import { iterateEvents, type StrictEventEmitter, waitForEvent } from 'nestjs-typed-events/core';
import type { FiftyOverloads } from './fifty-overloads.js';

declare const child: ChildProcess;
declare const file: ReadStream;
declare const server: Server;
declare const reader: Interface;
declare const many: FiftyOverloads;
declare const strict: StrictEventEmitter<EventEmitter, { heard: number }>;

expectTypeOf(await waitForEvent(process, 'exit')).toEqualTypeOf<number>();
expectTypeOf(await waitForEvent(child, 'exit', { multiArgs: true })).toEqualTypeOf<
  [number | null, NodeJS.Signals | null]
>();
expectTypeOf(await waitForEvent(file, 'open')).toEqualTypeOf<number>();
expectTypeOf(await waitForEvent(file, 'error')).toEqualTypeOf<Error>();
expectTypeOf(await waitForEvent(server, 'listening')).toEqualTypeOf<undefined>();
expectTypeOf(await waitForEvent(server, 'request')).toEqualTypeOf<IncomingMessage>();
expectTypeOf(await waitForEvent(child, ['error', 'spawn'])).toEqualTypeOf<Error | undefined>();
expectTypeOf(await waitForEvent(child, 'undeclared')).toEqualTypeOf<unknown>();
expectTypeOf(iterateEvents(reader, 'line', { endOn: 'close' })).toEqualTypeOf<
  AsyncIterableIterator<string>
>();
waitForEvent(file, 'open', { filter: (descriptor) => descriptor > 2, rejectOn: [] });

expectTypeOf(await waitForEvent(many, 'e1')).toEqualTypeOf<1>();
expectTypeOf(await waitForEvent(many, 'e25')).toEqualTypeOf<25>();
expectTypeOf(await waitForEvent(many, 'e50')).toEqualTypeOf<50>();
expectTypeOf(await waitForEvent(many, 'e51')).toEqualTypeOf<unknown>();

const generic = new EventEmitter<{ moved: [sku: string, n: number]; done: [] }>();
expectTypeOf(await waitForEvent(generic, 'moved')).toEqualTypeOf<string>();
expectTypeOf(await waitForEvent(generic, 'moved', { multiArgs: true })).toEqualTypeOf<
  [string, number]
>();
expectTypeOf(await waitForEvent(generic, 'undeclared')).toEqualTypeOf<unknown>();
expectTypeOf(await waitForEvent(new EventEmitter(), 'any')).toEqualTypeOf<unknown>();
expectTypeOf(await waitForEvent(strict, 'heard')).toEqualTypeOf<number>();
expectTypeOf(await waitForEvent(new EventTarget(), 'ping')).toEqualTypeOf<Event>();
expectTypeOf(await waitForEvent(new AbortController().signal, 'abort')).toEqualTypeOf<Event>();

// TypeScript cannot see the map of a subclass. The result is unknown, never any.
class Subclass extends EventEmitter<{ moved: [sku: string] }> {
  readonly extra = 1;
}
expectTypeOf(await waitForEvent(new Subclass(), 'moved')).toEqualTypeOf<unknown>();

// @ts-expect-error not an emitter
waitForEvent({}, 'open');
// @ts-expect-error a wrong filter parameter
waitForEvent(file, 'open', { filter: (descriptor: string) => descriptor === '' });
