// An app in the style of @nestjs/event-emitter. A step of switching changes only where its features
// import `OnEvent` from, what they inject, and what the root module has.
import {
  Body,
  ConflictException,
  Controller,
  Get,
  Inject,
  Injectable,
  Post,
  Scope,
} from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import { turn } from '../support/helpers.js';
import { embedded } from './database.js';

export class InvoiceCreated {
  constructor(
    readonly id: string,
    readonly total: number,
    readonly query,
  ) {}

  get label() {
    return `invoice ${this.id}`;
  }
}

export function ledgerApp({ OnEvent, OnLateEvent = OnEvent, emitter, imports, providers = [] }) {
  const Database = Symbol('database');
  const notes = [];

  @Controller('invoices')
  class Invoices {
    constructor(
      @Inject(emitter) readonly events,
      @Inject(Database) readonly database,
    ) {}

    @Post() async create(@Body() { id, total }) {
      await this.database.withConnection(async (query) => {
        await query('begin');
        try {
          await query('insert into rows values ($1, $2)', 'invoice', id);
          await this.events.emitAsync('invoice.created', new InvoiceCreated(id, total, query));
          await query('commit');
        } catch (error) {
          await query('rollback');
          throw error;
        }
      });
      this.events.emit('table.record.added', 'invoice', id);
    }

    @Get() async list() {
      const rows = await this.database.withConnection((query) => query('select * from rows'));
      return { rows: rows.map(({ kind, id }) => `${kind} ${id}`).sort(), notes: notes.toSorted() };
    }
  }

  @Injectable()
  class Journal {
    @OnEvent('invoice.created', { suppressErrors: false })
    async post({ id, total, query }: InvoiceCreated) {
      await turn();
      if (total < 0) throw new ConflictException();
      await query('insert into rows values ($1, $2)', 'journal', id);
    }

    @OnEvent('table.record.*') index(table, id) {
      notes.push(`indexed ${table} ${id}`);
    }
  }

  @Injectable()
  class Limits {
    @OnLateEvent('invoice.created', { suppressErrors: false })
    async check({ total }: InvoiceCreated) {
      await turn().then(turn);
      if (total > 1000) throw new ConflictException();
    }
  }

  @Injectable()
  class Mail {
    @OnEvent('invoice.created') async send() {
      throw new Error('The mail server is down.');
    }
  }

  @Injectable({ scope: Scope.REQUEST })
  class Audit {
    constructor(@Inject(REQUEST) readonly event: InvoiceCreated) {}
    @OnEvent('invoice.*') note() {
      notes.push(`saw ${this.event.label}`);
    }
  }

  async function connect() {
    const database = await embedded();
    await database.withConnection((query) => query('create table rows (kind text, id text)'));
    return database;
  }

  return {
    imports,
    controllers: [Invoices],
    providers: [
      ...providers,
      Journal,
      Limits,
      Mail,
      Audit,
      { provide: Database, useFactory: connect },
    ],
  };
}
