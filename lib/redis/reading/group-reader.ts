import { performance } from 'node:perf_hooks';
import { backgroundTimer, noop, resolvesWithin } from '../../core/shared.js';
import { MAX_ISOLATION_TIME } from '../../transport/group-runner.js';
import { afterMicrotasks, WakeSignal } from '../../transport/wake-signal.js';
import type { SessionContext } from '../connection/session-context.js';
import { type FetchResult, ackAndFetch } from './ack-and-fetch.js';
import { type Fetcher, GroupWorker } from './group-worker.js';
import type { Job, ConsumerGroup } from './consumer-group.js';

/** Retries that fall due within this many ms share a timer, which limits the number of timers. */
const RETRY_TIMER_RESOLUTION = 20;

/**
 * Limits how many idle consumer groups have their cursor moved past non-matching entries in each
 * tick. Applies only while events are arriving, and only to groups that are slightly behind.
 */
const IDLE_ADVANCES_PER_TICK = 20;

/**
 * Fetches and acknowledges the events of all groups, with one `ackAndFetch` call in flight at a
 * time.
 */
export class GroupReader implements Fetcher {
  private readonly groups = new Map<string, GroupWorker>();
  private readonly uncreated = new Set<ConsumerGroup>();
  /**
   * The consumer groups for which this instance has unacknowledged entries, and so must send
   * heartbeats. A consumer group stays in this set even if its listeners have been removed.
   */
  private readonly withClaimedEntries = new Set<ConsumerGroup>();
  private finished: Job[] = [];
  private readonly wakeSignal = new WakeSignal();
  private readonly retryTimers = new Map<number, () => void>();
  private currentFetch: Promise<void> | undefined;
  /** The event names that have arrived since the last fetch. */
  private readonly newEventNames = new Set<string>();
  private idleAdvanceBudget = 0;
  private isIsolating = false;
  private state: 'reading' | 'paused' | 'stopped' | 'closed' = 'reading';

  constructor(private readonly context: SessionContext) {
    // Start the fetch loop in the constructor. If the loop were started on demand during a request,
    // every handler would inherit that request's async context.
    void this.loop();
  }

  get isCreated(): boolean {
    return this.uncreated.size === 0;
  }

  join(consumerGroup: ConsumerGroup): () => void {
    if (!this.isActive) return noop;
    const group =
      this.groups.get(consumerGroup.group) ??
      new GroupWorker(this.context, consumerGroup.group, this);
    this.groups.set(consumerGroup.group, group);
    group.consumerGroups.add(consumerGroup);
    group.updateConcurrency();
    group.hasNew = true;
    group.hasOverdue = true;
    this.uncreated.add(consumerGroup);
    this.wake();
    return () => {
      group.consumerGroups.delete(consumerGroup);
      this.uncreated.delete(consumerGroup);
    };
  }

  /** Creates the consumer groups that are missing. */
  async create(): Promise<void> {
    const consumerGroups = [...this.uncreated];
    await Promise.all(consumerGroups.map((consumerGroup) => consumerGroup.create()));
    for (const consumerGroup of consumerGroups) this.uncreated.delete(consumerGroup);
  }

  setPaused(paused: boolean): void {
    if (this.isActive) this.state = paused ? 'paused' : 'reading';
    this.wake();
  }

  /**
   * Schedules a fetch for the groups that listen to the event `name`, or for all groups if `name`
   * is `undefined`.
   */
  noteNewEntry(name: string | undefined): void {
    if (this.groups.size === 0 || (name !== undefined && this.newEventNames.has(name))) return;
    if (name !== undefined && this.newEventNames.size < 1000) this.newEventNames.add(name);
    else for (const group of this.groups.values()) group.hasNew = true;
    this.wake();
  }

  /**
   * Renews the leases on this instance's entries, and schedules a search for entries that other
   * instances have abandoned.
   */
  tick(isQuiet: boolean): void {
    for (const consumerGroup of this.withClaimedEntries) {
      if (consumerGroup.claimedIds.size === 0) this.withClaimedEntries.delete(consumerGroup);
      else this.context.runInBackground(consumerGroup.renewLeases());
    }
    for (const [name, group] of this.groups) {
      if (group.isEmpty && this.currentFetch === undefined) this.groups.delete(name);
      group.updateConcurrency();
      group.warnOfSlowCalls();
      group.hasNew = true;
      group.hasOverdue = true;
    }
    this.idleAdvanceBudget = isQuiet ? Number.MAX_SAFE_INTEGER : IDLE_ADVANCES_PER_TICK;
    this.wake();
  }

  handled(job: Job): void {
    this.finished.push(job);
  }

  wake(): void {
    this.wakeSignal.notify();
  }

  retryIn(delay: number): void {
    const slot = Math.ceil((performance.now() + delay) / RETRY_TIMER_RESOLUTION);
    if (!this.isActive || this.retryTimers.has(slot)) return;
    const onRetryDue = (): void => {
      this.retryTimers.delete(slot);
      for (const group of this.groups.values()) group.hasOverdue = true;
      this.wake();
    };
    this.retryTimers.set(slot, backgroundTimer(onRetryDue, delay + RETRY_TIMER_RESOLUTION + 2));
  }

  /** Stops fetching. Resolves when the jobs from a fetch in flight have been started. */
  async stop(): Promise<void> {
    if (this.isActive) this.state = 'stopped';
    for (const stopTimer of this.retryTimers.values()) stopTimer();
    await this.currentFetch;
  }

  /** Ends the loop and acknowledges the remaining finished jobs. */
  async close(): Promise<void> {
    this.state = 'closed';
    this.wake();
    await this.currentFetch;
    await this.fetchOnce();
  }

  private get isActive(): boolean {
    return this.state === 'reading' || this.state === 'paused';
  }

  private async loop(): Promise<void> {
    for (;;) {
      await this.wakeSignal.wait();
      await afterMicrotasks();
      if (this.state === 'closed') return;
      this.currentFetch = this.fetchOnce();
      await this.currentFetch;
      this.currentFetch = undefined;
    }
  }

  /**
   * Acknowledges finished jobs and fetches new jobs. After a failure, the next tick tries again.
   */
  private async fetchOnce(): Promise<void> {
    const { commands } = this.context;
    if (!commands.isReady) return;
    const { finished } = this;
    this.finished = [];
    try {
      // Create all missing consumer groups before fetching. A handler group has one consumer group
      // for each event name or pattern, and if one were missing, the others would deliver later
      // events first.
      while (!this.isCreated && this.isActive) await this.create();
      const groups = this.groupsToFetch();
      if (groups.length + finished.length === 0) {
        if (this.groups.size === 0) this.context.readSucceeded(commands);
        return;
      }
      const requests = groups.map((group) => group.nextRequest());
      const { idleAdvanceBudget } = this;
      this.idleAdvanceBudget = 0;
      const results = await ackAndFetch(this.context, finished, requests, idleAdvanceBudget);
      this.context.readSucceeded(commands);
      for (const { consumerGroup, entry } of finished.splice(0))
        consumerGroup.claimedIds.delete(entry.streamId);
      groups.forEach((group, index) => this.startJobs(group, results[index]!));
    } catch (error) {
      this.finished = finished.concat(this.finished);
      this.context.readFailed(error, commands);
    }
  }

  private groupsToFetch(): GroupWorker[] {
    if (this.state !== 'reading' || this.isIsolating) return [];
    const { inbox } = this.context;
    const matchesNewEvent = ({ selector, spec }: ConsumerGroup): boolean =>
      spec[2] === 0
        ? this.newEventNames.has(spec[1])
        : [...this.newEventNames].some((name) => inbox.matches(selector, name));
    const due: GroupWorker[] = [];
    for (const group of this.groups.values()) {
      group.hasNew ||=
        this.newEventNames.size > 0 && [...group.consumerGroups].some(matchesNewEvent);
      if (group.needsFetch) due.push(group);
    }
    this.newEventNames.clear();
    return due;
  }

  private startJobs(group: GroupWorker, result: FetchResult): void {
    group.recordResult(result);
    // A consumer group is missing because Redis lost its data or `transport.retire()` deleted the
    // group. This instance still has handlers for the group, so create it again.
    if (result.isMissing)
      for (const consumerGroup of group.consumerGroups) this.uncreated.add(consumerGroup);
    for (const job of result.skipped) this.handled(job);
    for (const job of result.jobs) {
      const { consumerGroup, entry, attempt } = job;
      // Skip an entry that is still running here. This instance was late with a heartbeat, so the
      // entry looked abandoned and the fetch claimed it a second time.
      if (attempt > 1 && consumerGroup.claimedIds.has(entry.streamId)) continue;
      consumerGroup.claimedIds.add(entry.streamId);
      this.withClaimedEntries.add(consumerGroup);
      const running = group.run(job);
      if (result.needsIsolation) void this.runInIsolation(running);
    }
    if (group.needsFetch || result.skipped.length > 0) this.wake();
  }

  private async runInIsolation(running: Promise<void>): Promise<void> {
    this.isIsolating = true;
    await resolvesWithin(MAX_ISOLATION_TIME, running);
    this.isIsolating = false;
    this.wake();
  }
}
