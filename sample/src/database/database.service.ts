import { Injectable, type OnModuleInit } from '@nestjs/common';
import { InjectEmitter, TypedEventBus } from 'nestjs-typed-events';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'db.ready': void;
  }
}

/** An in-memory stand-in for a database that connects in the background. */
@Injectable()
export class Database implements OnModuleInit {
  private tables: Map<string, Map<string, unknown>> | undefined;

  constructor(@InjectEmitter() private readonly events: TypedEventBus) {}

  onModuleInit(): void {
    this.connect().then(
      () => this.events.emit('db.ready'),
      (error: unknown) => this.events.reject('db.ready', error),
    );
  }

  table<Row>(name: string): Map<string, Row> {
    if (!this.tables) throw new Error('The database is not connected yet.');
    if (!this.tables.has(name)) this.tables.set(name, new Map());
    return this.tables.get(name) as Map<string, Row>;
  }

  private async connect(): Promise<void> {
    await new Promise((resolve) => setImmediate(resolve));
    this.tables = new Map();
  }
}
