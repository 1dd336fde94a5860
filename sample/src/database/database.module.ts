import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DataSource } from 'typeorm';
import { Database } from './database.service.js';

/** Stands for migrations. The lock makes replicas that start together take turns. */
async function createTables(dataSource: DataSource): Promise<void> {
  if (dataSource.options.type !== 'postgres') return dataSource.synchronize();
  await dataSource.transaction(async (manager) => {
    await manager.query(`select pg_advisory_xact_lock(hashtext('shop tables'))`);
    await dataSource.synchronize();
  });
}

@Module({
  imports: [
    TypeOrmModule.forRootAsync({
      // PostgreSQL if DATABASE_URL is set, and else SQLite in memory.
      useFactory() {
        const url = process.env.DATABASE_URL;
        const options = { autoLoadEntities: true };
        return url ? { ...options, type: 'postgres', url } : { ...options, type: 'sqljs' };
      },
      async dataSourceFactory(options) {
        const dataSource = await new DataSource(options!).initialize();
        await createTables(dataSource);
        return dataSource;
      },
    }),
  ],
  providers: [Database],
  exports: [Database],
})
export class DatabaseModule {}
