import {
  BadRequestException,
  Body,
  Controller,
  Get,
  type MessageEvent,
  Post,
  Sse,
} from '@nestjs/common';
import { TypedEventBus } from 'nestjs-typed-events';
import { map, type Observable } from 'rxjs';
import type { Order } from './order.entity.js';
import type { OrderRequest } from './orders.events.js';
import { Orders } from './orders.service.js';

@Controller('orders')
export class OrdersController {
  constructor(
    private readonly events: TypedEventBus,
    private readonly orders: Orders,
  ) {}

  @Post()
  create(@Body() body: Partial<OrderRequest> | undefined): Promise<Order> {
    const { sku, quantity = 0, email } = body ?? {};
    if (
      typeof sku !== 'string' ||
      typeof email !== 'string' ||
      !Number.isInteger(quantity) ||
      quantity < 1 ||
      quantity > 1000
    ) {
      throw new BadRequestException('Send JSON with a sku, an email and a quantity of 1 to 1,000.');
    }
    return this.orders.create({ sku, quantity, email });
  }

  @Get()
  list(): Promise<Order[]> {
    return this.orders.list();
  }

  @Sse('feed')
  feed(): Observable<MessageEvent> {
    return this.events
      .observe('order.*', { envelope: true })
      .pipe(map(({ name, payload: { id, sku } }) => ({ type: name, data: { id, sku } })));
  }
}
