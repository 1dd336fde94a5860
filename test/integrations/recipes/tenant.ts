import { ClsService } from 'nestjs-cls';
import { TypedEventsModule } from 'nestjs-typed-events';
import { redisStreams } from 'nestjs-typed-events/redis';

export const events = TypedEventsModule.forRootAsync({
  inject: [ClsService],
  useFactory: (cls: ClsService) => ({
    transport: redisStreams({ connection: process.env.REDIS_URL!, prefix: 'shop' }),
    headers: () => ({ tenant: cls.get('tenant') }),
    around: (next, { event }) =>
      event.headers ? cls.runWith({ tenant: event.headers.tenant } as never, next) : next(),
  }),
});
