import { EventEmitter } from 'node:events';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import * as theirs from '@nestjs/event-emitter';
import { OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { generated, NAMES, payload, tally, timeAwaited, timeEmits } from '../measure.js';

const ours = (emitter) => ({
  OnEvent,
  token: TypedEventBus,
  module: TypedEventsModule.forRoot(emitter),
});

const LIBRARIES = {
  ours: () => ours(),
  'ours, Node emitter': () => ours(new EventEmitter()),
  '@nestjs/event-emitter': () => ({
    OnEvent: theirs.OnEvent,
    token: theirs.EventEmitter2,
    module: theirs.EventEmitterModule.forRoot(),
  }),
};

/** Provider classes as a compiler would write them. `events[class][method]` lists what each hears. */
async function providersOf(library, events, { methods, prefix = '' }) {
  const body = Array.from(
    { length: methods },
    (_, index) => `${prefix}method${index}(event) { tally.total += event.amount; }`,
  );
  const classes = await generated(`class { ${body.join(' ')} }`, events.length);
  classes.forEach(({ prototype }, classIndex) => {
    const keys = Object.getOwnPropertyNames(prototype).slice(1);
    events[classIndex].forEach((names, index) => {
      const descriptor = Object.getOwnPropertyDescriptor(prototype, keys[index]);
      for (const name of names) library.OnEvent(name)(prototype, keys[index], descriptor);
    });
  });
  return classes;
}

async function start(library, providers) {
  class AppModule {}
  Module({ imports: [library.module], providers })(AppModule);
  const app = await NestFactory.createApplicationContext(AppModule, { logger: false });
  return app.get(library.token);
}

function forLibraries(measure) {
  return Object.fromEntries(
    Object.entries(LIBRARIES).map(([name, create]) => [name, () => measure(create())]),
  );
}

/** Three classes, each with a method of another name that hears every event. */
async function withHandlers(library, prefix) {
  const events = [[NAMES], [[], NAMES], [[], [], NAMES]];
  return start(library, await providersOf(library, events, { methods: 3, prefix }));
}

export default {
  'emit, 3 handlers (ns)': forLibraries(async (library) =>
    timeEmits(await withHandlers(library), 3),
  ),

  'emit, 3 handlers, all 96 different (ns)': forLibraries(async (library) => {
    const events = Array(3).fill(NAMES.map((name) => [name]));
    return timeEmits(await start(library, await providersOf(library, events, { methods: 32 })), 3);
  }),

  'emit and a tick, 3 async handlers (ns)': {
    ...forLibraries(async (library) => {
      const bus = await withHandlers(library, 'async ');
      return timeAwaited((name) => bus.emit(name, payload), 3);
    }),
    // The least that anything which notices a failure can do.
    'a bare loop with one then each': async () => {
      const handlers = await generated('async (event) => void (tally.total += event.amount)', 3);
      const ignore = () => {};
      return timeAwaited(() => {
        for (const handler of handlers) handler(payload).then(ignore, ignore);
      }, 3);
    },
  },

  'emitAsync, 3 async handlers (ns)': forLibraries(async (library) => {
    const bus = await withHandlers(library, 'async ');
    return timeAwaited((name) => bus.emitAsync(name, payload), 3);
  }),

  'emitAsync, 3 sync handlers (ns)': forLibraries(async (library) => {
    const bus = await withHandlers(library);
    return timeAwaited((name) => bus.emitAsync(name, payload), 3);
  }),

  // One cold boot in each process, as an app has it.
  'boot, 2,000 providers and 1,000 handlers (ms)': forLibraries(async (library) => {
    const events = Array.from({ length: 2000 }, (_, index) =>
      index % 2 ? [] : [[`event${index}`]],
    );
    const providers = await providersOf(library, events, { methods: 4 });
    const started = performance.now();
    const bus = await start(library, providers);
    const elapsed = performance.now() - started;
    for (let index = 0; index < 2000; index++) bus.emit(`event${index}`, payload);
    if (tally.total !== 1000) throw new Error(`${tally.total} handlers ran, not 1000.`);
    return elapsed;
  }),
};
