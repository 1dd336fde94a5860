import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module.js';

const app = await NestFactory.create(AppModule);
app.enableShutdownHooks();
await app.listen(process.env.PORT ?? 3000, '127.0.0.1');

const url = await app.getUrl();
console.log(`
The order service is listening on ${url}. Try:

  curl -N ${url}/orders/feed
  curl ${url}/orders --json '{"sku":"kettle","quantity":2,"email":"buyer@example.com"}'
  curl ${url}/orders --json '{"sku":"kettle","quantity":500,"email":"buyer@example.com"}'
  curl ${url}/orders
  curl ${url}/mail
`);
