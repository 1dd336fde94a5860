import { Module } from '@nestjs/common';
import { TypedEventsModule } from 'nestjs-typed-events';
import { InventoryModule } from './inventory/inventory.module.js';
import { LedgerModule } from './ledger/ledger.module.js';
import { MailModule } from './mail/mail.module.js';
import { OrdersModule } from './orders/orders.module.js';
import { PaymentsModule } from './payments/payments.module.js';

@Module({
  imports: [
    TypedEventsModule.forRootAsync({
      // With REDIS_URL set, any number of replicas share the published events.
      async useFactory() {
        const connection = process.env.REDIS_URL;
        if (!connection) return { retain: ['db.ready'] };
        const { redisStreams } = await import('nestjs-typed-events/redis');
        return { retain: ['db.ready'], transport: redisStreams({ connection, prefix: 'shop' }) };
      },
    }),
    InventoryModule,
    OrdersModule,
    PaymentsModule,
    LedgerModule,
    MailModule,
  ],
})
export class AppModule {}
