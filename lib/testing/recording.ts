import { BufferOverflowError } from '../core/index.js';
import {
  type BusControl,
  conditionsOf,
  type EarlierEvents,
  type RecorderAccess,
  type WaitSource,
  type WaitAndStreamTable,
} from '../core/internal.js';
import { type CallSite, coversAny, type Envelope, type Name, realTimer } from '../core/shared.js';
import {
  describeEvents,
  describeFailures,
  describeNearest,
  describePending,
  type Failure,
} from './diagnosis.js';
import { EventGraph } from './event-graph.js';

const MAX_RECORDED = 100_000;

/**
 * The state behind an `EventRecorder`: the recorded events and failures, and the recorder's own
 * waits. It observes the bus without adding a listener.
 */
export class Recording implements WaitSource {
  readonly waitTimeout = 2000;
  readonly schedule = realTimer;
  readonly watchers: WaitAndStreamTable;
  readonly retainedEvents: EarlierEvents;
  readonly graph = new EventGraph();
  events: Envelope[] = [];
  failures: Failure[] = [];
  private readonly taken = new WeakSet<Envelope>();
  private overflowed = false;
  private tap: RecorderAccess | undefined;

  constructor(
    readonly bus: BusControl,
    readonly parts: readonly Name[],
  ) {
    const tap = (this.tap = bus.tap(parts, {
      held: (action, event) => this.graph.held(action, event),
      emitted: (event) => this.record(event),
      failed: (error, context) => this.recordFailure({ error, ...context }),
      rejected: (name, reason) => this.watchers.refuse(name, reason),
      closed: () => this.stop(),
      around: (next, context) =>
        coversAny(parts, context.event.name)
          ? this.graph.runRecorded(next, context)
          : this.graph.runUnrecorded(next),
    }));
    this.watchers = tap.watchers;
    this.retainedEvents = {
      isActive: true,
      rejections: tap.rejections,
      recall: (wanted) =>
        this.events.filter((event) => !this.taken.has(event) && wanted(event.name)),
    };
    // Also record the events emitted during startup before this recorder existed. Constructors and
    // factories have already run by the time a test gets its compiled module.
    for (const event of tap.earlier) this.record(event);
  }

  closeIfLate(wait: { close(): void }): void {
    if (this.tap === undefined) wait.close();
  }

  claim(event: Envelope): boolean {
    if (this.taken.has(event)) return false;
    this.taken.add(event);
    return true;
  }

  explain(parts: readonly Name[], match: unknown, site: CallSite): string {
    const named = this.events.filter(({ name }) => coversAny(parts, name));
    const takenBefore = named.filter((event) => this.taken.has(event)).length;
    const lines = [
      this.bus.waits.explain(parts, match, site).trim(),
      describeFailures(this.failures),
      match !== undefined &&
        describeNearest(
          named.filter((event) => !this.taken.has(event)),
          conditionsOf(match),
        ),
      takenBefore > 0 && `Other waits took ${takenBefore} of that name: each event is taken once.`,
      describePending(this.bus.workTracker),
      describeEvents(this.events),
      this.overflowed && `The recording is full: it holds the first ${MAX_RECORDED} events only.`,
    ];
    return lines.map((line) => (line ? `\n${line}` : '')).join('');
  }

  reportLate(error: unknown, parts: readonly Name[]): void {
    this.bus.waits.reportLate(error, parts);
  }

  /**
   * Throws if the recording overflowed, so that a test never mistakes a partial recording for a
   * complete one.
   */
  assertComplete(): void {
    if (!this.overflowed) return;
    throw new BufferOverflowError(
      `The recorder holds at most ${MAX_RECORDED} events and as many failures, and more came. ` +
        'Call clear() as the test goes, or record fewer with a selector.',
    );
  }

  clear(): void {
    this.events = [];
    this.failures = [];
    this.overflowed = false;
    this.graph.clear();
  }

  stop(): void {
    this.tap?.close();
    this.tap = undefined;
    this.watchers.close();
    this.graph.stop();
  }

  private record(event: Envelope): void {
    if (!coversAny(this.parts, event.name)) return;
    if (this.events.length < MAX_RECORDED) this.events.push(event);
    else this.overflowed = true;
    this.graph.emitted(event.name);
    this.watchers.offer(event);
  }

  private recordFailure(failure: Failure): void {
    if (this.failures.length < MAX_RECORDED) this.failures.push(failure);
    else this.overflowed = true;
    this.graph.markFailed(failure.handler);
  }
}
