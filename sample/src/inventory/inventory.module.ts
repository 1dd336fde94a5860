import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DatabaseModule } from '../database/database.module.js';
import { Inventory } from './inventory.service.js';
import { Stock } from './stock.entity.js';

@Module({ imports: [DatabaseModule, TypeOrmModule.forFeature([Stock])], providers: [Inventory] })
export class InventoryModule {}
