import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { InjectEmitter, TypedEventBus } from 'nestjs-typed-events';
import { type Driver, embedded, postgres, type Query } from './drivers.js';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'db.ready': void;
  }
}

const TABLES = [
  'stock (sku text primary key, quantity integer not null)',
  'orders (id text primary key, sku text, quantity integer, email text, status text)',
];

/** PostgreSQL if DATABASE_URL is set, and else an embedded SQLite. It connects in the background. */
@Injectable()
export class Database implements OnModuleInit, OnApplicationShutdown {
  private driver: Driver | undefined;

  constructor(@InjectEmitter() private readonly events: TypedEventBus) {}

  onModuleInit(): void {
    this.connect().then(
      () => this.events.emit('db.ready'),
      (error: unknown) => this.events.reject('db.ready', error),
    );
  }

  /** Not in `onModuleDestroy`, when requests are still being served. */
  async onApplicationShutdown(): Promise<void> {
    const { driver } = this;
    this.driver = undefined;
    await driver?.close();
  }

  readonly query: Query = (sql, ...values) =>
    this.connected.withConnection((query) => query(sql, ...values));

  /** What is emitted or published inside it is delivered after the commit, or never. */
  transaction<Result>(work: (query: Query) => Promise<Result>): Promise<Result> {
    return this.events.transaction(() =>
      this.connected.withConnection(async (query) => {
        await query('begin');
        try {
          const result = await work(query);
          await query('commit');
          return result;
        } catch (error) {
          await query('rollback');
          throw error;
        }
      }),
    );
  }

  private get connected(): Driver {
    if (!this.driver) throw new Error('The database is not connected.');
    return this.driver;
  }

  private async connect(): Promise<void> {
    const url = process.env.DATABASE_URL;
    this.driver = await (url ? postgres(url) : embedded());
    for (const table of TABLES) await this.query(`create table if not exists ${table}`);
  }
}
