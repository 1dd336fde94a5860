// A user's app. scripts/test-package.js installs the packed library beside it.
import { EventEmitter } from 'node:events';
import { Injectable, Module, type OnModuleInit } from '@nestjs/common';
import { InjectEmitter, OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';

export interface Order {
  id: string;
}

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'db.ready': void;
    'order.created': Order;
    'mail.sent': { orderId: string };
  }
}

@Injectable()
class Database {
  constructor(events: TypedEventBus) {
    events.emit('db.ready');
  }
}

@Injectable()
export class Orders implements OnModuleInit {
  constructor(@InjectEmitter() private readonly events: TypedEventBus) {}

  async onModuleInit() {
    await this.events.waitFor('db.ready');
  }

  create(order: Order) {
    this.events.emit('order.created', order);
  }
}

@Injectable()
class Mail {
  constructor(@InjectEmitter() private readonly events: TypedEventBus) {}

  @OnEvent('order.created')
  async confirm(order: Order) {
    await Promise.resolve();
    this.events.emit('mail.sent', { orderId: order.id });
  }
}

@Module({
  imports: [TypedEventsModule.forRoot(new EventEmitter())],
  providers: [Database, Orders, Mail],
})
export class AppModule {}
