import { Module } from '@nestjs/common';
import { DatabaseModule } from '../database/database.module.js';
import { OrdersController } from './orders.controller.js';
import { Orders } from './orders.service.js';

@Module({ imports: [DatabaseModule], controllers: [OrdersController], providers: [Orders] })
export class OrdersModule {}
