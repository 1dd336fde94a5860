import { Module } from '@nestjs/common';
import { DatabaseModule } from '../database/database.module.js';
import { Inventory } from './inventory.service.js';

@Module({ imports: [DatabaseModule], providers: [Inventory] })
export class InventoryModule {}
