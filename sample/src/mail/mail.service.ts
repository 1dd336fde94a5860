import { Injectable } from '@nestjs/common';
import { InjectEmitter, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import type { Order } from '../orders/order.entity.js';

export interface Receipt {
  orderId: string;
  to: string;
}

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'mail.sent': Receipt;
  }
}

@Injectable()
export class Mail {
  readonly sent = new Map<string, Receipt>();

  constructor(@InjectEmitter() private readonly events: TypedEventBus) {}

  @OnEvent('order.paid', { group: 'mail' })
  sendReceipt(order: Order): void {
    // A group may get an event more than once.
    if (this.sent.has(order.id)) return;
    const receipt = { orderId: order.id, to: order.email };
    this.sent.set(order.id, receipt);
    this.events.emit('mail.sent', receipt);
  }
}
