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
  isValueProvider,
  wrappersOf,
} from '../common/nest-internals.js';

/**
 * The maximum number of event names recorded for each bus. Matches the number of events that a bus
 * buffers while its handlers are not bound yet.
 */
const NAME_LIMIT = 10_000;

/** An entry in `closingBuses` which means that every bus of the app is closing. */
const WHOLE_APP = Symbol('whole app');

/**
 * Logs what goes wrong with events that are emitted before the handlers are bound: one hint if nothing
 * seems to call `init()`, and one error for each bus that closes with such events undelivered.
 */
export class EarlyEvents {
  private declarations: readonly HandlerDeclaration[] | undefined;
  private readonly namesByBus = new Map<string, Set<Name>>();
  private readonly closingBuses = new Set<string | typeof WHOLE_APP>();
  /** The buses for which a log line has named an undelivered event. */
  private readonly loggedBuses = new Set<string>();
  /**
   * The state of the log message that tells the user to call `app.init()`. While the message is
   * scheduled, the value is the function that cancels its timer.
   */
  private initHint: 'not scheduled' | (() => void) | 'logged' = 'not scheduled';

  constructor(
    private readonly modules: ModulesContainer,
    private readonly log: AppLog,
  ) {}

  /**
   * Whether a handler that is not bound yet will receive this event. May miss the handlers of
   * factory providers.
   */
  hasHandlerFor(bus: string, name: Name): boolean {
    const { modules } = this;
    this.declarations ??= [...wrappersOf(modules), ...enhancersOf(modules)].flatMap((wrapper) => [
      ...(isValueProvider(wrapper) ? [] : declarationsOf(classOf(wrapper)?.prototype)),
      ...declarationsOf(instanceOf(wrapper)),
    ]);
    return this.declarations.some((entry) => entry.bus === bus && coversAny(entry.parts, name));
  }

  record(bus: string, name: Name, awaited: boolean, warnAfter: number): void {
    const names = this.namesByBus.get(bus) ?? new Set();
    this.namesByBus.set(bus, names);
    if (names.size < NAME_LIMIT) names.add(name);
    if (this.isClosing(bus) && this.hasHandlerFor(bus, name)) return this.logLosses();
    const isHintDue = awaited ? this.initHint !== 'logged' : this.initHint === 'not scheduled';
    if (!isHintDue || !this.hasHandlerFor(bus, name)) return;
    if (!awaited) return this.scheduleHint(warnAfter, bus, name);
    this.warn(
      `An awaited emit of ${quote(name)} resolves without its handlers, which get the event ` +
        `later, and whose failures go to "onError". ${NOT_INITIALISED} In a hybrid app, do that ` +
        'before startAllMicroservices(). In a constructor or factory, emit from onModuleInit instead.',
    );
  }

  /**
   * Records that a bus is closing, or the whole app if `bus` is omitted, and logs the early events
   * that no handler will now receive.
   */
  markClosing(bus?: string): void {
    this.closingBuses.add(bus ?? WHOLE_APP);
    this.logLosses();
  }

  /**
   * Logs the early events that were lost because their bus closed, then clears all records. Called
   * just before the handlers are bound, when the handlers of factory providers are finally known.
   */
  end(): void {
    this.cancelHint();
    this.logLosses();
    this.namesByBus.clear();
    this.closingBuses.clear();
    this.loggedBuses.clear();
  }

  private isClosing(bus: string): boolean {
    return this.closingBuses.has(bus) || this.closingBuses.has(WHOLE_APP);
  }

  private logLosses(): void {
    for (const [bus, names] of this.namesByBus) {
      if (!this.isClosing(bus) || this.loggedBuses.has(bus)) continue;
      // Drop the cached declarations, because Nest may have instantiated more providers since.
      this.declarations = undefined;
      const name = [...names].find((each) => this.hasHandlerFor(bus, each));
      if (name === undefined) continue;
      this.loggedBuses.add(bus);
      this.warn(
        `${describeHeldEvent(name)}, and is lost with all else that was kept for them, since the bus ` +
          `${quote(bus)} is closing. Call "await app.init()" before any close().`,
      );
    }
  }

  private scheduleHint(delay: number, bus: string, name: Name): void {
    const logHint = (): void => {
      if (isRunningFactory(this.modules)) return this.scheduleHint(Math.max(delay, 100), bus, name);
      this.loggedBuses.add(bus);
      this.warn(`${describeHeldEvent(name)}. ${NOT_INITIALISED}`);
    };
    this.initHint = onTimeout(delay, logHint, backgroundTimer);
  }

  private cancelHint(): void {
    if (typeof this.initHint === 'function') this.initHint();
  }

  private warn(message: string): void {
    this.cancelHint();
    this.initHint = 'logged';
    this.log.error(message);
  }
}

function describeHeldEvent(name: Name): string {
  return `${quote(name)} is held for handlers that have not run`;
}
