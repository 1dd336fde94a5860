import { expect, it } from '@jest/globals';
import { EventEmitter2, EventEmitterModule, OnEvent as OnOldEvent } from '@nestjs/event-emitter';
import { OnEvent, TypedEventsModule } from 'nestjs-typed-events';
import { boot } from './support/app.js';

it('runs beside @nestjs/event-emitter, each hearing the other once', async () => {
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
