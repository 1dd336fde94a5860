import type { WorkTracker } from '../delivery/work-tracker.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { backgroundTimer, realTimer } from '../support/platform.js';
import { escapeText, quote } from '../support/text.js';
import { noop } from '../support/values.js';
import { AwaiterFinder } from './awaiter-finder.js';
import { type BlockedEmit, findDeadlockVictims, findStuckEmits } from './deadlocks.js';
import type { FlowControlledCall } from './flow-controlled-call.js';

/** The interval in ms between watchdog checks. */
const TICK = 50;

/** A warning is logged when a queue makes no progress for this many ms. */
const STALL_AFTER = 30_000;
const STALL_SCAN_INTERVAL = 1000;

/**
 * How long in ms an emit must be blocked before the watchdog looks for listener calls that await
 * the emit. Shorter waits cost nothing. A listener may start awaiting the emit later, so the search
 * repeats at intervals that double up to `LONGEST_TRACE_INTERVAL`.
 */
const FIRST_TRACE_AFTER = 100;
const LONGEST_TRACE_INTERVAL = 5000;

/**
 * The most blocked emits that one watchdog check examines, so that a check blocks the event loop
 * for only a few ms.
 */
const TRACES_PER_TICK = 256;

/** A queue with waiting calls, which the watchdog checks for stalls. */
export interface WatchedQueue {
  readonly watchLink: ListNode<WatchedQueue>;
  /**
   * The value of `QueueWatchdog.now` when a waiting call last started, or when calls first began to
   * wait.
   */
  lastProgressAt: number;
  readonly oldestRunning: FlowControlledCall;
  readonly newestWaiting: FlowControlledCall;
}

interface WatchedEmit extends BlockedEmit {
  readonly flowCall: FlowControlledCall;
  readonly breakDeadlock: () => void;
  traceAt: number;
  traceInterval: number;
}

/**
 * Monitors the queues of one bus. Breaks provable deadlocks, and warns about any other stalled
 * queue. A single real timer runs while calls are waiting, so fake timers neither trigger nor delay
 * the checks.
 */
export class QueueWatchdog {
  /**
   * A coarse clock: the total ms for which the watchdog's timer has run. Cheaper than reading the
   * system clock for each call.
   */
  now = 0;
  private readonly queues = new LinkedList<WatchedQueue>();
  private readonly emits = new Map<FlowControlledCall, WatchedEmit>();
  private readonly awaiters: AwaiterFinder;
  private timer: 'stopped' | 'background' | 'keeps process alive' | 'checking' = 'stopped';
  private stopTimer: () => void = noop;
  private emitsWatched = 0;

  constructor(
    workTracker: WorkTracker,
    private readonly hooks: BusHooks,
  ) {
    this.awaiters = new AwaiterFinder(workTracker);
  }

  /** Starts watching a queue, or resets the stall timer of a queue that is already watched. */
  watchQueue(queue: WatchedQueue): void {
    queue.lastProgressAt = this.now;
    if (queue.watchLink.list === undefined) this.queues.append(queue.watchLink);
    if (this.timer === 'stopped') this.schedule(false);
  }

  unwatchQueue(queue: WatchedQueue): void {
    this.queues.remove(queue.watchLink);
  }

  /**
   * Starts checking a queued call for deadlock. Used when the call's emit returned a promise,
   * because a listener that occupies the queue might be awaiting that promise.
   */
  watchEmit(
    flowCall: FlowControlledCall,
    { emit, resource, breakDeadlock }: Pick<WatchedEmit, 'emit' | 'resource' | 'breakDeadlock'>,
  ): void {
    this.emits.set(flowCall, {
      flowCall,
      emit,
      resource,
      breakDeadlock,
      sequence: this.emitsWatched++,
      awaitedBy: [],
      traceAt: this.now + FIRST_TRACE_AFTER,
      traceInterval: FIRST_TRACE_AFTER,
    });
    if (this.timer === 'stopped' || this.timer === 'background') this.schedule(true);
  }

  unwatchEmit(flowCall: FlowControlledCall): void {
    if (this.emits.size === 0 || !this.emits.delete(flowCall)) return;
    if (this.emits.size === 0 && this.timer === 'keeps process alive') this.schedule(false);
  }

  /**
   * Schedules the next check. The timer must keep the process alive until every blocked emit has
   * been checked for deadlock once. Otherwise a deadlocked process, which has no other work, would
   * exit before the deadlock is found.
   */
  private schedule(keepsProcessAlive: boolean): void {
    this.stopTimer();
    this.timer = keepsProcessAlive ? 'keeps process alive' : 'background';
    this.stopTimer = (keepsProcessAlive ? realTimer : backgroundTimer)(
      () => void this.check(),
      TICK,
    );
  }

  private async check(): Promise<void> {
    this.timer = 'checking';
    this.now += TICK;
    if (this.now % STALL_SCAN_INTERVAL === 0) this.warnOfStalls();
    if (this.emits.size > 0) await this.breakDeadlocks();
    this.timer = 'stopped';
    if (this.queues.size + this.emits.size === 0) return;
    const isUntraced = (emit: WatchedEmit): boolean => emit.traceInterval === FIRST_TRACE_AFTER;
    this.schedule([...this.emits.values()].some(isUntraced));
  }

  private warnOfStalls(): void {
    for (const queue of this.queues.toArray()) {
      if (this.now - queue.lastProgressAt < STALL_AFTER) continue;
      this.unwatchQueue(queue);
      if (queue.newestWaiting.call.shutdownError !== undefined) continue;
      const { call } = queue.oldestRunning;
      this.hooks.warnOnce(
        `A queue of ${escapeText(call.handler)} has not moved for ${STALL_AFTER / 1000} s, behind a ` +
          `call on ${quote(call.event.name)}. ${stallAdvice(queue.oldestRunning)}`,
      );
    }
  }

  private async breakDeadlocks(): Promise<void> {
    const due = this.takeDueEmits();
    if (due.length === 0) return;
    await this.awaiters.trace(due);
    const suspects = findStuckEmits([...this.emits.values()]);
    if (suspects.length === 0) return;
    // Check again which calls await the emits that appear stuck. An earlier result may be out of
    // date, because a listener can stop awaiting an emit, for example with `Promise.race`.
    await this.awaiters.trace(suspects);
    const stillWaiting = suspects.filter(({ flowCall }) => this.emits.has(flowCall));
    for (const victim of findDeadlockVictims(stillWaiting)) {
      if (this.emits.delete(victim.flowCall)) victim.breakDeadlock();
    }
  }

  /**
   * Returns the blocked emits that are due for a deadlock check, and schedules their next check.
   * Newest first, because the newest emit is the most likely to have caused a deadlock.
   */
  private takeDueEmits(): WatchedEmit[] {
    const due: WatchedEmit[] = [];
    for (const emit of [...this.emits.values()].reverse()) {
      const hasJustMoved = this.now - emit.resource.lastProgressAt <= TICK;
      if (emit.flowCall.call.shutdownError !== undefined) {
        this.emits.delete(emit.flowCall);
      } else if (emit.traceAt <= this.now && !hasJustMoved && due.length < TRACES_PER_TICK) {
        emit.traceAt = this.now + emit.traceInterval;
        emit.traceInterval = Math.min(2 * emit.traceInterval, LONGEST_TRACE_INTERVAL);
        due.push(emit);
      }
    }
    return due;
  }
}

function stallAdvice({ settings, waitsIn, timedOutAttempts }: FlowControlledCall): string {
  const deadlock =
    'If the call waits for an emit to its own queue, that is a deadlock: use emit() there.';
  if (timedOutAttempts !== undefined) {
    return (
      'That call has outlasted its "timeout", and keeps its slot until it really ends. ' +
      `End its work when "envelope.signal" aborts. ${deadlock}`
    );
  }
  if (waitsIn === 'retry') {
    return (
      'That call has failed, and keeps its slot while it waits for a retry. ' +
      'Lower "retry.attempts" or "retry.delay" if later events must not wait so long.'
    );
  }
  return (settings.timeout ?? Infinity) === Infinity
    ? `Give it a "timeout", and end its work when "envelope.signal" aborts. ${deadlock}`
    : `Its "timeout" of ${settings.timeout} ms has not passed yet. Lower it if that is too long. ${deadlock}`;
}
