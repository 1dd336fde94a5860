import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { type AppEvents, OnEvent } from 'nestjs-typed-events';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'contact.changed': { email: string };
  }
}

@Injectable()
export class CrmSync {
  // At most five requests in any second: five slots, each held for a second after its request.
  @OnEvent('contact.changed', { concurrency: 5 })
  async push(contact: AppEvents['contact.changed']) {
    try {
      const body = JSON.stringify(contact);
      const response = await fetch(process.env.CRM_URL!, { method: 'POST', body });
      if (!response.ok) throw new Error(`The CRM answered ${response.status}.`);
    } finally {
      await sleep(1000); // a failed request counts towards the limit too
    }
  }
}
