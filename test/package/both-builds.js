// A CommonJS library's handlers and recorder, in an app that uses the ESM build.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as esm from 'nestjs-typed-events';

const require = createRequire(import.meta.url);
const cjs = require('nestjs-typed-events');
assert.notEqual(cjs.TypedEventBus, esm.TypedEventBus);
assert.deepEqual(Object.keys(cjs).sort(), Object.keys(esm).sort());
// Within each build, all entry points share one copy of core.
assert.equal(require('nestjs-typed-events/core').TypedEventBus, cjs.TypedEventBus);
assert.equal((await import('nestjs-typed-events/core')).TypedEventBus, esm.TypedEventBus);

class Handler {
  hear() {
    return 'heard';
  }
}
cjs.OnEvent('a')(Handler.prototype, 'hear');
class AppModule {}
Module({ imports: [esm.TypedEventsModule.forRoot()], providers: [Handler] })(AppModule);

const app = await NestFactory.createApplicationContext(AppModule, { logger: false });
const events = require('nestjs-typed-events/testing').recordEvents(app);
assert.deepEqual(await app.get(cjs.getEmitterToken()).emitAsync('a', 1), ['heard']);
assert.deepEqual(events.payloads('a'), [1]);
await app.close();
