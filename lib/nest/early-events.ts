import type { ModulesContainer } from '@nestjs/core';
import { NOT_INITIALISED } from '../core/internal.js';
import { coversAny, inBackground, type Name, noop, onTimeout, quote } from '../core/shared.js';
import type { AppLog } from './app-log.js';
import { declarationsOf, type HandlerDeclaration } from './handler-metadata.js';
import { classOf, isFactory, isLoaded, wrappersOf } from './nest-internals.js';

/** Warns, once, of events that are kept for handlers in an app that nobody seems to initialise. */
export class EarlyEvents {
  private declarations: readonly HandlerDeclaration[] | undefined;
  /** For each bus, the first event that a handler is owed. */
  private readonly owed = new Map<string, Name>();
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
    if (this.hasWarned || (this.owed.has(bus) && !awaited) || !this.willHear(bus, name)) return;
    if (awaited) {
      return this.warn(
        `An awaited emit of ${quote(name)} resolves without its handlers, which get the event ` +
          `later, and whose failures go to "onError". ${NOT_INITIALISED} In a hybrid app, do that ` +
          'before startAllMicroservices(). In a constructor or factory, emit from onModuleInit instead.',
      );
    }
    if (this.owed.size === 0) this.warnIn(bus, warnAfter);
    this.owed.set(bus, name);
  }

  /** The handlers are being bound, so all is well. */
  delivered(): void {
    this.stopTimer();
    this.owed.clear();
  }

  /** No more is to be hoped for. */
  overdue(bus: string): void {
    const name = this.owed.get(bus);
    if (name === undefined || this.hasWarned) return;
    this.warn(`${quote(name)} is held for handlers that have not run. ${NOT_INITIALISED}`);
  }

  private warnIn(bus: string, delay: number): void {
    // While a slow factory is at work, `init()` cannot have been called yet.
    const look = (): void =>
      wrappersOf(this.modules).every((wrapper) => !isFactory(wrapper) || isLoaded(wrapper))
        ? this.overdue(bus)
        : this.warnIn(bus, Math.max(delay, 100));
    this.stopTimer = onTimeout(delay, look, inBackground);
  }

  private warn(message: string): void {
    this.stopTimer();
    this.hasWarned = true;
    this.log.error(message);
  }
}
