// Checks that errors and messages of the bundled library name the right lines. Runs with and
// without --enable-source-maps.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Inject, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as library from 'nestjs-typed-events';
import { EventCycleError, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';

const usesSourceMaps = process.execArgv.includes('--enable-source-maps');

/** The file and the source line of the first location in a stack trace or a message. */
function firstLocationIn(text: string) {
  const match = /((?:file:\/\/)?\/[^\s()]+):(\d+):\d+/.exec(text);
  assert.ok(match, `No location in: ${text}`);
  const path = match[1].startsWith('file:') ? fileURLToPath(match[1]) : match[1];
  return { path, line: readFileSync(path, 'utf8').split('\n')[Number(match[2]) - 1] };
}

function exportsKeepTheirNames() {
  for (const [name, value] of Object.entries(library)) {
    if (typeof value === 'function') assert.equal(value.name, name);
  }
}

function libraryFramePointsAtTheThrow() {
  assert.throws(
    () => new TypedEventBus({ misspelt: true } as never),
    (error: Error) => {
      const { path, line } = firstLocationIn(error.stack!);
      assert.match(path, usesSourceMaps ? /\/lib\/core\/.+\.ts$/ : /\/dist\/\w+\/core\/\w+\.js$/);
      assert.match(line, /new InvalidArgumentError\(/);
      return true;
    },
  );
}

async function timeoutPointsAtTheWait() {
  const wait = new TypedEventBus().waitFor('never.emitted', { timeout: 1 });
  await assert.rejects(wait, (error: Error) => {
    assert.match(firstLocationIn(error.stack!).line, /waitFor\('never\.emitted'/);
    return true;
  });
}

/** The bus finds this deadlock by reading an async stack trace. */
async function handlerThatAwaitsItsOwnQueueIsRejected() {
  const events = new TypedEventBus();
  const handler = async (isFirst: boolean) => {
    if (isFirst) await events.emitAsync('job', false);
  };
  events.on('job', handler, { concurrency: 1 });
  await assert.rejects(events.emitAsync('job', true), EventCycleError);
}

@Injectable()
class Catalogue {
  constructor(@Inject(TypedEventBus) private readonly events: TypedEventBus) {}

  async onModuleInit() {
    await this.events.waitFor('db.ready');
  }
}

@Module({ imports: [TypedEventsModule.forRoot()], providers: [Catalogue] })
class AppModule {}

async function startupDeadlockNamesTheWaitingLine() {
  const boot = NestFactory.createApplicationContext(AppModule, { logger: false });
  await assert.rejects(boot, (error: Error) => {
    assert.equal(error.name, 'StartupDeadlockError');
    assert.match(error.message, /Catalogue\.onModuleInit/);
    assert.match(firstLocationIn(error.message).line, /waitFor\('db\.ready'/);
    return true;
  });
}

async function main() {
  exportsKeepTheirNames();
  libraryFramePointsAtTheThrow();
  await timeoutPointsAtTheWait();
  await handlerThatAwaitsItsOwnQueueIsRejected();
  await startupDeadlockNamesTheWaitingLine();
  console.log('checked');
}

void main();
