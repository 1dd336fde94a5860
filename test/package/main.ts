import { NestFactory } from '@nestjs/core';
import { TypedEventBus } from 'nestjs-typed-events';
import { TypedEventBus as CoreBus } from 'nestjs-typed-events/core';
import { AppModule, Orders } from './app.js';

async function main() {
  const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error', 'warn'] });
  const events: CoreBus = app.get(TypedEventBus);
  const trigger = () => events.transaction(() => app.get(Orders).create({ id: 'first' }));
  const { orderId } = await events.waitFor('mail.sent', { trigger });
  await app.close();
  console.log(`mailed ${orderId}`, events instanceof CoreBus);
}

void main();
