import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { Database } from './database.service.js';

@Module({
  imports: [
    TypeOrmModule.forRootAsync({
      // PostgreSQL if DATABASE_URL is set, and else SQLite in memory.
      useFactory() {
        const url = process.env.DATABASE_URL;
        const options = { autoLoadEntities: true, synchronize: true };
        return url ? { ...options, type: 'postgres', url } : { ...options, type: 'sqljs' };
      },
    }),
  ],
  providers: [Database],
  exports: [Database],
})
export class DatabaseModule {}
