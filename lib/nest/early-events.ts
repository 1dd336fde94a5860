import type { ModulesContainer } from '@nestjs/core';
import { NOT_INITIALISED } from '../core/internal.js';
import { coversAny, inBackground, type Name, noop, onTimeout, quote } from '../core/shared.js';
import type { AppLog } from './app-log.js';
import { declarationsOf, type HandlerDeclaration } from './handler-metadata.js';
import { classOf, isFactory, isLoaded, wrappersOf } from './nest-internals.js';

/** Warns, once, of events that are kept for handlers in an app that nobody seems to initialise. */
export class EarlyEvents {
  private declarations: readonly HandlerDeclaration[] | undefined;
  /** The first event that a handler is owed. */
  private owed: Name | undefined;
  private stopTimer: () => void = noop;
  private hasWarned = false;

  constructor(
    private readonly modules: ModulesContainer,
    private readonly log: AppLog,
  ) {}

  /** Whether a handler that is not bound yet listens to an event. */
  willHear(bus: string, name: Name): boolean {
    this.declarations ??= wrappersOf(this.modules).flatMap((wrapper) =>
      declarationsOf(classOf(wrapper)?.prototype),
    );
    return this.declarations.some((entry) => entry.bus === bus && coversAny(entry.parts, name));
  }

  note(bus: string, name: Name, awaited: boolean, warnAfter: number): void {
    if (this.hasWarned || (this.owed !== undefined && !awaited) || !this.willHear(bus, name))
      return;
    if (awaited) {
      return this.warn(
        `An awaited emit of ${quote(name)} resolves without its handlers, which get the event ` +
          `later, and whose failures go to "onError". ${NOT_INITIALISED} In a hybrid app, do that ` +
          'before startAllMicroservices(). In a constructor or factory, emit from onModuleInit instead.',
      );
    }
    this.owed = name;
    this.warnIn(warnAfter);
  }

  /** The handlers are being bound, so all is well. */
  delivered(): void {
    this.stopTimer();
    this.owed = undefined;
  }

  /** No more is to be hoped for. */
  overdue(): void {
    if (this.owed === undefined || this.hasWarned) return;
    this.warn(`${quote(this.owed)} is held for handlers that have not run. ${NOT_INITIALISED}`);
  }

  private warnIn(delay: number): void {
    // While a slow factory is at work, `init()` cannot have been called yet.
    const look = (): void =>
      wrappersOf(this.modules).every((wrapper) => !isFactory(wrapper) || isLoaded(wrapper))
        ? this.overdue()
        : this.warnIn(Math.max(delay, 100));
    this.stopTimer = onTimeout(delay, look, inBackground);
  }

  private warn(message: string): void {
    this.stopTimer();
    this.hasWarned = true;
    this.log.error(message);
  }
}
