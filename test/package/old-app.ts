// An app on @nestjs/event-emitter, for the command line to switch.
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';

const events = { order: { paid: 'order.paid', lost: 'order.lost' } };

@Injectable()
class Orders {
  constructor(private readonly emitter: EventEmitter2) {}

  pay() {
    this.emitter.emit(events.order.paid, { id: 'a1' });
    console.log('paid');
  }

  @OnEvent(events.order.paid, { async: true })
  mail(order: { id: string }) {
    console.log('mailed', order.id);
  }

  @OnEvent(events.order.lost)
  search() {}
}

@Module({ imports: [EventEmitterModule.forRoot()], providers: [Orders] })
class AppModule {}

void NestFactory.createApplicationContext(AppModule, { logger: false }).then((app) =>
  app.get(Orders).pay(),
);
