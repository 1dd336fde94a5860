import { Injectable } from '@nestjs/common';

export interface Receipt {
  orderId: string;
  to: string;
}

/** Stands for a mail provider, which may be slow or away. */
@Injectable()
export class MailServer {
  readonly sent = new Map<string, Receipt>();

  async send(receipt: Receipt): Promise<void> {
    this.sent.set(receipt.orderId, receipt);
  }
}
