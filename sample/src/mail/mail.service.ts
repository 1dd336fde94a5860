import { Injectable, Logger } from '@nestjs/common';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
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
    private readonly events: TypedEventBus,
    private readonly server: MailServer,
  ) {}

  /** With a transport, the retries also survive a crash. */
  @OnEvent('order.paid', { group: 'mail', retry: { attempts: 3, delay: 5000 }, timeout: 10_000 })
  async sendReceipt(order: Order): Promise<void> {
    // A group may get an event twice. A real provider would take the order's id as an idempotency
    // key, which also covers a repeat on another replica.
    if (this.server.sent.has(order.id)) return;
    const receipt = { orderId: order.id, to: order.email };
    await this.server.send(receipt);
    this.events.emit('mail.sent', receipt);
  }

  /** A batch waits in memory, where a crash loses it. That suits a log line, but not a sale. */
  @OnEvent('mail.sent', { batch: { size: 100, wait: 5000 } })
  logReceipts(receipts: Receipt[]): void {
    Logger.log(`Receipts sent: ${receipts.length}`, Mail.name);
  }
}
