import { Module } from '@nestjs/common';
import { type Transport, TypedEventsModule } from 'nestjs-typed-events';
import { InventoryModule } from './inventory/inventory.module.js';
import { LedgerModule } from './ledger/ledger.module.js';
import { MailModule } from './mail/mail.module.js';
import { OrdersModule } from './orders/orders.module.js';
import { PaymentsModule } from './payments/payments.module.js';
import { ShippingModule } from './shipping/shipping.module.js';

/** With a transport, any number of replicas share the published events. Without, they stay in memory. */
async function chooseTransport(): Promise<Transport | undefined> {
  const { REDIS_URL, DATABASE_URL } = process.env;
  if (REDIS_URL) {
    const { redisStreams } = await import('nestjs-typed-events/redis');
    return redisStreams({ connection: REDIS_URL, prefix: 'shop' });
  }
  if (DATABASE_URL) {
    const { postgresOutbox } = await import('nestjs-typed-events/postgres');
    // Another replica takes over the work of a killed replica after 5 s, not the default 30 s.
    return postgresOutbox({ connection: DATABASE_URL, takeoverAfter: 5000 });
  }
  return undefined;
}

const hasEventsInPostgres = process.env.DATABASE_URL && !process.env.REDIS_URL;

@Module({
  imports: [
    TypedEventsModule.forRootAsync({
      useFactory: async () => ({ retain: ['db.ready'], transport: await chooseTransport() }),
    }),
    InventoryModule,
    OrdersModule,
    PaymentsModule,
    LedgerModule,
    MailModule,
    // Shipping uses a keyed group and a delayed event. Redis refuses both, and a delay in memory
    // would not survive a restart.
    ...(hasEventsInPostgres ? [ShippingModule] : []),
  ],
})
export class AppModule {}
