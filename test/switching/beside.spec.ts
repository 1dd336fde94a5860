import { expect, it } from '@jest/globals';
import { Inject, Injectable, Scope } from '@nestjs/common';
import { ContextIdFactory } from '@nestjs/core';
import {
  EVENT_PAYLOAD,
  EventEmitter2,
  EventEmitterModule,
  OnEvent as OnOldEvent,
} from '@nestjs/event-emitter';
import { OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { boot } from '../support/app.js';

it('delivers each event once to the handlers of both libraries when the bus shares the emitter of @nestjs/event-emitter', async () => {
  const heard = [];
  class Handlers {
    @OnOldEvent('a') old(from) {
      heard.push(`old heard ${from}`);
    }
    @OnEvent('a') new(from) {
      heard.push(`new heard ${from}`);
    }
  }
  const joined = TypedEventsModule.forRootAsync({
    inject: [EventEmitter2],
    useFactory: (emitter) => ({ emitter }),
  });
  const { app, bus } = await boot(
    { imports: [EventEmitterModule.forRoot(), joined], providers: [Handlers] },
    null,
  );
  bus.emit('a', 'new');
  app.get(EventEmitter2).emit('a', 'old');
  expect(heard.sort()).toEqual([
    'new heard new',
    'new heard old',
    'old heard new',
    'old heard old',
  ]);
});

it('replays to @OnEvent handlers an event that a factory emits on the EventEmitter2 that the bus shares with @nestjs/event-emitter', async () => {
  const heard = [];
  class Handlers {
    @OnEvent('db.*') hear(from) {
      heard.push(from);
    }
  }
  const early = {
    provide: 'early',
    inject: [EventEmitter2, TypedEventBus],
    useFactory: (emitter) => emitter.emit('db.ready', 'early'),
  };
  const joined = TypedEventsModule.forRootAsync({
    inject: [EventEmitter2],
    useFactory: (emitter) => ({ emitter }),
  });
  await boot(
    { imports: [EventEmitterModule.forRoot(), joined], providers: [Handlers, early] },
    null,
  );
  expect(heard).toEqual(['early']);
});

it('logs an error for the @OnEvent of @nestjs/event-emitter only if EventEmitterModule is missing', async () => {
  class Leftover {
    @OnOldEvent('a') hear() {}
  }
  expect((await boot({ providers: [Leftover] })).logs.error).toEqual([
    expect.stringContaining('Leftover.hear'),
  ]);
  expect(
    (await boot({ imports: [EventEmitterModule.forRoot()], providers: [Leftover] })).logs.error,
  ).toEqual([]);
});

it('requestOf gives each tenant its own durable provider under an existing ContextIdStrategy', async () => {
  const tenants = new Map();
  ContextIdFactory.apply({
    attach(own, { payload }: any) {
      if (!tenants.has(payload?.tenant)) tenants.set(payload?.tenant, ContextIdFactory.create());
      return (info) => (info.isTreeDurable ? tenants.get(payload?.tenant) : own);
    },
  });
  @Injectable({ scope: Scope.REQUEST, durable: true })
  class Counter {
    calls = 0;
    constructor(@Inject(EVENT_PAYLOAD) readonly request) {}
    @OnEvent('a') hear() {
      return `${this.request.tenant} ${++this.calls}`;
    }
  }
  const requestOf = ({ payload }) => ({ ...payload, payload });
  const { bus } = await boot({ providers: [Counter] }, { requestOf });
  const seen = [];
  for (const tenant of ['A', 'B', 'A']) seen.push(...(await bus.emitAsync('a', { tenant })));
  ContextIdFactory.apply(undefined);
  expect(seen).toEqual(['A 1', 'B 1', 'A 2']);
});
