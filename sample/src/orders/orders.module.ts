import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DatabaseModule } from '../database/database.module.js';
import { OrdersController } from './orders.controller.js';
import { Orders } from './orders.service.js';
import { Order } from './order.entity.js';

@Module({
  imports: [DatabaseModule, TypeOrmModule.forFeature([Order])],
  controllers: [OrdersController],
  providers: [Orders],
})
export class OrdersModule {}
