// Run by scripts/test-nest-versions.js, which installs TypeORM beside each Nest.
import { expect, it } from '@jest/globals';
import { Controller, Get, Injectable } from '@nestjs/common';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { TypeOrmModule } from '@nestjs/typeorm';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { lastValueFrom } from 'rxjs';
import { DataSource } from 'typeorm';
import { httpApp } from '../support/app.js';
import { work } from '../support/helpers.js';

@Injectable()
class Audit {
  rows;
  constructor(readonly database: DataSource) {}
  @OnEvent('bought') async save() {
    await work(100);
    await this.database.query('create table audit as select 1 as n');
    this.rows = await this.database.query('select n from audit');
  }
}

@Controller()
class Api {
  constructor(readonly bus: TypedEventBus) {}
  @Get() async buy() {
    this.bus.emit('entered');
    // Streams end as the server begins to close.
    await lastValueFrom(this.bus.observe('never'), { defaultValue: 0 });
    return String(this.bus.emit('bought'));
  }
}

it.each([
  ['Express', () => undefined],
  ['Fastify', () => new FastifyAdapter()],
])(
  'lets a handler use TypeORM for an event that an in-flight request emits while the %s app is closing',
  async (_, adapter) => {
    const imports = [TypeOrmModule.forRoot({ type: 'sqljs' })];
    const { app, bus, logs } = await httpApp(
      { imports, providers: [Audit], controllers: [Api] },
      {},
      adapter(),
    );
    const url = await (await app.listen(0, '127.0.0.1'), app.getUrl());
    let response;
    await bus.waitFor('entered', { trigger: () => void (response = fetch(url)) });
    await app.close();
    expect((await response).status).toBe(200);
    expect(app.get(Audit).rows).toEqual([{ n: 1 }]);
    expect(logs.error).toEqual([]);
    expect(app.get(DataSource).isInitialized).toBe(false);
  },
);
