import type { Envelope, Name } from '../common/envelope.js';
import { BusClosedError, TypedEventsError, WaitTimeoutError } from '../common/errors.js';
import {
  BOOLEAN,
  checkOptions,
  DURATION,
  FUNCTION,
  type ValidationRules,
} from '../common/option-rules.js';
import type { WaitMonitor } from '../contracts/bus-status.js';
import { CallSite } from '../support/call-site.js';
import { onTimeout, type Schedule } from '../support/cancellation.js';
import { noop } from '../support/values.js';
import type { WaitPromise } from '../types/wait-options.js';
import type { WaitGoal } from './goals.js';
import type { WaitAndStreamTable } from './wait-and-stream-table.js';
import { BaseWatcher, WATCH_RULES, type WatchOptions } from './watch.js';

export interface WaitSettings extends WatchOptions {
  readonly timeout?: number;
  readonly trigger?: () => unknown;
  readonly past?: boolean;
}

const WAIT_RULES: ValidationRules = {
  ...WATCH_RULES,
  timeout: DURATION,
  trigger: FUNCTION,
  past: BOOLEAN,
};

/** The past events that can satisfy a new wait. */
export interface EarlierEvents {
  readonly isActive: boolean;
  readonly rejections: ReadonlyMap<Name, unknown>;
  /**
   * Returns the past events whose names satisfy `wanted`, in the order in which the wait should try
   * them.
   */
  recall(wanted: (name: Name) => boolean): Envelope[];
}

/** The source of a wait's events: a bus, a test recorder or a third-party emitter. */
export interface WaitSource {
  readonly watchers: WaitAndStreamTable;
  readonly retainedEvents?: EarlierEvents | undefined;
  readonly waitTimeout?: number | undefined;
  readonly schedule?: Schedule;
  readonly monitor?: WaitMonitor | undefined;
  /**
   * Called for each wait and stream as it starts. Closes the wait or stream if the source has
   * already shut down.
   */
  closeIfLate?(watch: BaseWatcher): void;
  /**
   * Reserves an event for one wait. Returns `false` if another wait has already taken the event.
   */
  claim?(event: Envelope): boolean;
  /** Returns extra text for the message of a timeout error. */
  explain?(parts: readonly Name[], match: unknown, site: CallSite): string;
  /** Reports the failure of a `trigger` whose wait has already rejected. */
  reportLate(error: unknown, parts: readonly Name[]): void;
}

/**
 * Identifies a public wait method. `label` is the name for messages, and `entry` is the function
 * itself, used to find the caller's stack frame.
 */
export interface WaitMethod {
  readonly label: string;
  readonly entry: object;
}

const NO_OPTIONS: WaitSettings = {};

/**
 * Starts a wait. Bad arguments reject the promise instead of throwing, like every other failure of
 * a wait.
 */
export function startWait(
  source: WaitSource,
  method: WaitMethod,
  makeGoal: () => WaitGoal,
  options: WaitSettings | undefined,
  overrides?: WaitSettings,
): WaitPromise<unknown> {
  try {
    checkOptions(options, WAIT_RULES, method.label);
    const settings = overrides ? { ...options, ...overrides } : (options ?? NO_OPTIONS);
    return new Wait(source, method.label, makeGoal(), settings).start(method.entry);
  } catch (error) {
    return rejectedWait(error);
  }
}

export function rejectedWait(error: unknown): WaitPromise<never> {
  const promise = Promise.reject(error);
  return Object.assign(promise, { cancel: (): void => void promise.catch(noop) });
}

/** A pending wait. Every wait method is implemented by this class, with a different `WaitGoal`. */
export class Wait extends BaseWatcher {
  declare protected readonly options: WaitSettings;
  /**
   * The promise's native resolve function. Public because the startup watchdog uses it to build an
   * async stack trace of the code that awaits this wait.
   */
  resolve!: (value: unknown) => void;
  private reject!: (reason: unknown) => void;
  private readonly promise = new Promise((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  }) as WaitPromise<unknown>;
  /** Whether the wait began during the app's startup, and therefore not in a request. */
  declare isOfStartup?: boolean;
  private isTriggerPending = false;
  private stopTimer: (() => void) | undefined = undefined;
  private afterEnd: (() => void) | undefined = undefined;

  constructor(
    private readonly source: WaitSource,
    label: string,
    private readonly goal: WaitGoal,
    options: WaitSettings,
  ) {
    super(label, source.watchers, goal.parts, options);
  }

  start(entry: object): WaitPromise<unknown> {
    const { source } = this;
    const { trigger, past = !trigger, timeout = source.waitTimeout ?? Infinity } = this.options;
    this.promise.cancel = (reason) => this.cancel(reason);
    this.isTriggerPending = trigger !== undefined;
    this.subscribe();
    if (past && source.retainedEvents?.isActive) this.recall(source.retainedEvents);
    this.conditions = undefined;
    source.closeIfLate?.(this);
    if (this.hasEnded) return this.promise;

    if (timeout !== Infinity || source.monitor !== undefined) {
      this.startTimeoutAndMonitor(timeout, new CallSite(entry));
    }
    if (trigger !== undefined) void this.runTrigger(trigger);
    return this.promise;
  }

  get hasTimeout(): boolean {
    return this.stopTimer !== undefined;
  }

  /**
   * Whether the caller set a `timeout` or a `trigger`. Either option suggests that the event will
   * arrive soon, so shutdown gives such a wait time to finish before rejecting it.
   */
  get expectsAnswer(): boolean {
    const { timeout = Infinity, trigger } = this.options;
    return timeout !== Infinity || trigger !== undefined;
  }

  onEnd(callback: () => void): void {
    const earlier = this.afterEnd;
    this.afterEnd = () => {
      earlier?.();
      callback();
    };
  }

  /** Describes what the wait still needs, for an error message. */
  missing(): string {
    return this.goal.reached ? 'its "trigger" to settle' : this.goal.missing();
  }

  fail(reason: unknown): void {
    if (this.hasEnded) return;
    this.end();
    this.reject(reason);
  }

  close(): void {
    if (this.hasEnded) return;
    this.cancel(new BusClosedError(`The bus closed while waiting for ${this.missing()}.`));
  }

  override refuse(name: Name, reason: unknown): void {
    this.runAfterQueuedEvents(() => {
      if (this.goal.wants(name)) this.fail(reason);
    });
  }

  override offer(event: Envelope): boolean {
    return !this.goal.reached && super.offer(event);
  }

  protected take(event: Envelope, remembered: boolean): boolean {
    if (!this.goal.wants(event.name) || this.source.claim?.(event) === false) return false;
    this.goal.add(event, remembered);
    this.resolveIfDone();
    return true;
  }

  protected override onRejectEvent(reason: unknown): void {
    // Once the event has arrived, the wait only awaits its trigger, so `rejectOn` no longer
    // applies.
    if (!this.goal.reached) this.fail(reason);
  }

  protected override end(): void {
    super.end();
    this.stopTimer?.();
    this.afterEnd?.();
  }

  private cancel(reason: unknown): void {
    if (this.hasEnded) return;
    this.promise.catch(noop);
    if (reason !== undefined) return this.fail(reason);
    const error = new TypedEventsError(`The wait for ${this.missing()} was cancelled.`);
    error.name = 'AbortError';
    this.fail(error);
  }

  private recall(retainedEvents: EarlierEvents): void {
    for (const event of retainedEvents.recall((name) => this.isRelevantName(name))) {
      if (this.hasEnded || this.goal.reached) return;
      this.offerRemembered(event);
    }
    for (const [name, reason] of retainedEvents.rejections) {
      if (this.table.covers(this.parts, name)) this.refuse(name, reason);
    }
  }

  private startTimeoutAndMonitor(timeout: number, site: CallSite): void {
    this.afterEnd = this.source.monitor?.(this, site);
    if (this.afterEnd !== undefined) this.isOfStartup = true;
    if (timeout === Infinity) return;
    const expire = (): void => this.fail(site.stamp(this.timeoutError(timeout, site)));
    this.stopTimer = onTimeout(timeout, expire, this.source.schedule);
  }

  private async runTrigger(trigger: () => unknown): Promise<void> {
    try {
      await trigger();
      this.isTriggerPending = false;
      this.resolveIfDone();
    } catch (error) {
      if (this.hasEnded) this.source.reportLate(error, this.parts);
      else this.fail(error);
    }
  }

  private resolveIfDone(): void {
    if (this.hasEnded || this.isTriggerPending || !this.goal.reached) return;
    this.end();
    this.resolve(this.goal.result((event) => this.toOutputValue(event)));
  }

  private timeoutError(timeout: number, site: CallSite): WaitTimeoutError {
    const counts = { match: this.countExcludedByMatch(), filter: this.filteredOutCount };
    const passedOver = Object.entries(counts)
      .filter(([, count]) => count > 0 && !this.goal.reached)
      .map(([option, count]) => `${count} passed over by ${option}`);
    return new WaitTimeoutError(
      `Timed out after ${timeout} ms waiting for ${this.missing()}` +
        (passedOver.length > 0 ? ` (${passedOver.join(', ')}).` : '.') +
        (this.source.explain?.(this.parts, this.options.match, site) ?? ''),
    );
  }
}
