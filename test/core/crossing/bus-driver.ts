import { EventEmitter } from 'node:events';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import eventemitter2 from 'eventemitter2';
import { OnEvent, TypedEventBus, TypedEventsModule } from 'nestjs-typed-events';
import { followTransactions } from 'nestjs-typed-events/typeorm';
import { DataSource } from 'typeorm';
import { turn } from '../../support/helpers.js';
import { Driver } from './driver.js';

const AROUNDS = {
  'returns the result': (next) => next(),
  'returns nothing': (next) => void next(),
  'calls next later': (next) => queueMicrotask(next),
};

/** Runs a program against the real bus, either standalone or in a Nest application context. */
export class BusDriver extends Driver {
  /** The steps during which the bus closed. A bus that closes during startup can close again. */
  readonly closedAt: number[] = [];
  private isSeenClosed = false;
  /** A message for each shutdown guarantee that the bus broke. */
  readonly violations: string[] = [];
  private app: { close(): Promise<void> } | undefined;
  /** The calls that were running when the first close began. */
  private toDrain: unknown[] | undefined;
  private closes = 0;

  async play() {
    if (!this.program.hasDatabase) return super.play();
    this.dataSource = await new DataSource({ type: 'sqljs' }).initialize();
    return super.play().finally(() => this.dataSource.destroy());
  }

  protected async start(handlers: any[], startup: () => Promise<void>) {
    const { emitter, around } = this.program;
    const emitterTypes = { EventEmitter, EventEmitter2: eventemitter2.EventEmitter2 };
    this.emitter = emitter && new emitterTypes[emitter]();
    const { emitterListener } = this;
    if (emitterListener) for (const name of ['a', 'b']) this.emitter.on(name, emitterListener);
    const options = {
      onError: this.onError,
      emitter: this.emitter,
      around: AROUNDS[around],
    };
    const useFactory = (bus) => {
      this.bus = bus;
      if (this.dataSource) followTransactions(bus, this.dataSource);
      this.markOpen();
      return startup();
    };
    if (!this.program.handlers) return useFactory(new TypedEventBus(options));

    class Handlers {}
    for (const [index, { selector, listener, options }] of handlers.entries()) {
      const [key, descriptor] = [`handler${index}`, { value: listener }];
      Object.defineProperty(Handlers.prototype, key, descriptor);
      OnEvent(selector, options)(Handlers.prototype, key, descriptor);
    }
    class AppModule {}
    Module({
      imports: [TypedEventsModule.forRoot(options)],
      providers: [Handlers, { provide: 'startup', useFactory, inject: [TypedEventBus] }],
    })(AppModule);
    const settings = { logger: false as const, abortOnError: false };
    this.app = await NestFactory.createApplicationContext(AppModule, settings);
    if (this.isSeenClosed) this.markOpen();
  }

  protected close(callers: ('bus' | 'app')[]) {
    this.toDrain ??= [...this.running];
    for (const caller of callers) {
      const label = `close ${++this.closes}, of the ${caller}`;
      const checked = ((caller === 'app' && this.app) || this.bus).close().then(
        () => this.isClosed || this.violations.push(`${label} resolved with the bus still open`),
        (error) => this.violations.push(`${label} rejected: ${error}`),
      );
      this.mustSettle(label, checked);
    }
  }

  protected async settle() {
    await turn();
    if (this.isSeenClosed || !this.isClosed) return;
    this.isSeenClosed = true;
    this.closedAt.push(this.now);
    if (this.running.some((call) => this.toDrain.includes(call))) {
      this.violations.push('the bus closed before a call from before the close had finished');
    }
  }

  /**
   * Adds a sentinel listener. close() removes all listeners, so a missing sentinel means closed.
   */
  private markOpen() {
    this.bus.on('still.open', () => {});
    this.isSeenClosed = false;
    this.toDrain = undefined;
  }

  private get isClosed() {
    return this.bus.listenerCount('still.open') === 0;
  }
}
