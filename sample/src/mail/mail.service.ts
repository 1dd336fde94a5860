import { Injectable } from '@nestjs/common';
import { InjectEmitter, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import type { Order } from '../orders/order.entity.js';
import { MailServer, type Receipt } from './mail-server.service.js';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'mail.sent': Receipt;
  }
}

@Injectable()
export class Mail {
  constructor(
    @InjectEmitter() private readonly events: TypedEventBus,
    private readonly server: MailServer,
  ) {}

  /** With Redis, the retries also survive a crash. */
  @OnEvent('order.paid', { group: 'mail', retry: { attempts: 3, delay: 5000 }, timeout: 10_000 })
  async sendReceipt(order: Order): Promise<void> {
    // A group may get an event more than once.
    if (this.server.sent.has(order.id)) return;
    const receipt = { orderId: order.id, to: order.email };
    await this.server.send(receipt);
    this.events.emit('mail.sent', receipt);
  }
}
