import { Injectable, type OnModuleInit } from '@nestjs/common';
import { TypedEventBus } from 'nestjs-typed-events';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { DataSource, type EntityManager } from 'typeorm';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'db.ready': void;
  }
}

@Injectable()
export class Database implements OnModuleInit {
  private lastTurn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly events: TypedEventBus,
    private readonly dataSource: DataSource,
  ) {
    // What is emitted or published in a transaction is now delivered after the commit, or never.
    followTransactions(events, dataSource);
  }

  /** Whether the database lives in this process, so that no other replica shares the rows. */
  get isEmbedded(): boolean {
    return this.dataSource.options.type === 'sqljs';
  }

  onModuleInit(): void {
    this.events.emit('db.ready');
  }

  /** `dataSource.transaction`. The embedded database has one connection, so there its users take turns. */
  transaction<Result>(work: (manager: EntityManager) => Promise<Result>): Promise<Result> {
    if (!this.isEmbedded) return this.dataSource.transaction(work);
    const turn = this.lastTurn.then(() => this.dataSource.transaction(work));
    this.lastTurn = turn.catch(() => {});
    return turn;
  }
}
