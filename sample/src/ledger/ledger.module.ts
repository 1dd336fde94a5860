import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DatabaseModule } from '../database/database.module.js';
import { Ledger } from './ledger.service.js';
import { Sale } from './sale.entity.js';

@Module({ imports: [DatabaseModule, TypeOrmModule.forFeature([Sale])], providers: [Ledger] })
export class LedgerModule {}
