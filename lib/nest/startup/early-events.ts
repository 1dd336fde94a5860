import type { ModulesContainer } from '@nestjs/core';
import { NOT_INITIALISED } from '../../core/internal.js';
import { coversAny, backgroundTimer, type Name, onTimeout, quote } from '../../core/shared.js';
import type { AppLog } from '../common/app-log.js';
import { declarationsOf, type HandlerDeclaration } from '../common/handler-metadata.js';
import {
  classOf,
  enhancersOf,
  instanceOf,
  isRunningFactory,
  isValue,
  wrappersOf,
} from '../common/nest-internals.js';

/** How many names are noted for each bus: as many as it keeps events. */
const NAME_LIMIT = 10_000;

/** What one bus keeps for handlers that are not bound. */
interface Kept {
  readonly names: Set<Name>;
  /** `lost` once the bus is closing for good, and `logged` once the log has named an event of it. */
  state: 'kept' | 'lost' | 'logged';
}

/** Speaks of events that are kept for handlers: once if nobody seems to initialise the app, and of each loss. */
export class EarlyEvents {
  private declarations: readonly HandlerDeclaration[] | undefined;
  private readonly kept = new Map<string, Kept>();
  private stopTimer: (() => void) | undefined;
  private hasWarned = false;
  private isAppClosing = false;

  constructor(
    private readonly modules: ModulesContainer,
    private readonly log: AppLog,
  ) {}

  /** Whether a handler that is not bound yet listens to an event. A factory's may be unknown. */
  willHear(bus: string, name: Name): boolean {
    const { modules } = this;
    this.declarations ??= [...wrappersOf(modules), ...enhancersOf(modules)].flatMap((wrapper) => [
      ...(isValue(wrapper) ? [] : declarationsOf(classOf(wrapper)?.prototype)),
      ...declarationsOf(instanceOf(wrapper)),
    ]);
    return this.declarations.some((entry) => entry.bus === bus && coversAny(entry.parts, name));
  }

  note(bus: string, name: Name, awaited: boolean, warnAfter: number): void {
    const kept = this.kept.get(bus) ?? { names: new Set(), state: 'kept' };
    this.kept.set(bus, kept);
    if (kept.names.size < NAME_LIMIT) kept.names.add(name);
    if (this.isAppClosing && this.willHear(bus, name)) return this.lose(bus);
    if (this.hasWarned || (this.stopTimer && !awaited) || !this.willHear(bus, name)) return;
    if (!awaited) return this.warnIn(warnAfter, kept, name);
    this.warn(
      `An awaited emit of ${quote(name)} resolves without its handlers, which get the event ` +
        `later, and whose failures go to "onError". ${NOT_INITIALISED} In a hybrid app, do that ` +
        'before startAllMicroservices(). In a constructor or factory, emit from onModuleInit instead.',
    );
  }

  /** No handler will get what is kept on this bus or, with no name, on any. */
  lose(only?: string): void {
    if (only === undefined) this.isAppClosing = true;
    for (const [bus, kept] of this.kept) {
      if (kept.state === 'kept' && bus === (only ?? bus)) kept.state = 'lost';
    }
    this.logLosses();
  }

  /** The handlers are being bound. Only now are those of all factories known. */
  end(): void {
    this.stopTimer?.();
    this.logLosses();
    this.kept.clear();
    this.isAppClosing = false;
  }

  private logLosses(): void {
    for (const [bus, kept] of this.kept) {
      if (kept.state !== 'lost') continue;
      // More providers may have been built.
      this.declarations = undefined;
      const name = [...kept.names].find((each) => this.willHear(bus, each));
      if (name === undefined) continue;
      kept.state = 'logged';
      this.warn(
        `${held(name)}, and is lost with all else that was kept for them, since the bus ` +
          `${quote(bus)} is closing. Call "await app.init()" before any close().`,
      );
    }
  }

  private warnIn(delay: number, kept: Kept, name: Name): void {
    const look = (): void => {
      if (isRunningFactory(this.modules)) return this.warnIn(Math.max(delay, 100), kept, name);
      kept.state = 'logged';
      this.warn(`${held(name)}. ${NOT_INITIALISED}`);
    };
    this.stopTimer = onTimeout(delay, look, backgroundTimer);
  }

  private warn(message: string): void {
    this.stopTimer?.();
    this.hasWarned = true;
    this.log.error(message);
  }
}

function held(name: Name): string {
  return `${quote(name)} is held for handlers that have not run`;
}
