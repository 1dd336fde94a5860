import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DatabaseModule } from '../database/database.module.js';
import { Shipment } from './shipment.entity.js';
import { Shipping } from './shipping.service.js';

@Module({ imports: [DatabaseModule, TypeOrmModule.forFeature([Shipment])], providers: [Shipping] })
export class ShippingModule {}
