import { noop, resolvesWithin } from '../../core/shared.js';
import { firstIsolatedAttempt, MAX_ISOLATION_TIME } from '../../transport/group-runner.js';
import { BackgroundLoop } from '../connection/background-loop.js';
import { heartbeatIntervalOf } from '../connection/options.js';
import type { SessionContext } from '../connection/session-context.js';
import type { ExchangeReply, ExchangeRequest } from './exchange.js';
import { GroupWorker } from './group-worker.js';
import { Subscriber } from './subscriber.js';

/** Claims and acknowledges the jobs of all groups, with one `exchange` in flight at a time. */
export class GroupReader {
  private readonly workers = new Map<string, GroupWorker>();
  readonly subscriber: Subscriber;
  private readonly loop: BackgroundLoop;
  private currentExchange: Promise<void> = Promise.resolve();
  private isLeaseCheckDue = false;
  private isIsolating = false;
  private state: 'reading' | 'paused' | 'stopped' = 'reading';

  /** @param publishesInFlight Resolves when the publishes that have been sent are stored. */
  constructor(
    private readonly context: SessionContext,
    publishesInFlight: () => Promise<void>,
  ) {
    this.subscriber = new Subscriber(context, this.workers, publishesInFlight);
    this.loop = new BackgroundLoop(context, () => this.step());
  }

  join(group: string, selector: string): () => void {
    if (this.state === 'stopped') return noop;
    const worker =
      this.workers.get(group) ?? new GroupWorker(this.context, group, () => this.loop.wake());
    this.workers.set(group, worker);
    worker.subscriptions.set(selector, undefined);
    this.subscriber.noteJoin();
    this.loop.wake();
    return () => void worker.subscriptions.delete(selector);
  }

  setPaused(paused: boolean): void {
    if (this.state !== 'stopped') this.state = paused ? 'paused' : 'reading';
    this.noteNewEvents(undefined);
  }

  /** @param groupIds The groups that have new events, or `undefined` for all groups. */
  noteNewEvents(groupIds: readonly number[] | undefined): void {
    for (const worker of this.workers.values()) {
      if (groupIds === undefined || groupIds.includes(worker.id!)) worker.noteNewEvents();
    }
    this.loop.wake();
  }

  /** Schedules a renewal of this instance's leases, and a search for work that no notification announced. */
  tick(): void {
    for (const worker of this.workers.values()) worker.refresh();
    this.isLeaseCheckDue = true;
    this.loop.wake();
  }

  /** Stops claiming. Resolves when the jobs of an exchange in flight have been started. */
  async stop(): Promise<void> {
    this.state = 'stopped';
    await this.currentExchange.catch(noop);
  }

  /** Ends the loop, and stores the remaining outcomes. */
  async close(): Promise<void> {
    await this.loop.stop();
    await this.exchange([...this.workers.values()].filter(({ hasOutcomes }) => hasOutcomes));
  }

  private get mayClaim(): boolean {
    return this.state === 'reading' && !this.isIsolating;
  }

  private async step(): Promise<number | undefined> {
    for (const [name, worker] of this.workers) {
      if (worker.subscriptions.size === 0 && !worker.holdsJobs) this.workers.delete(name);
    }
    // Subscribe before claiming. If one of a group's selectors were missing, the others would
    // deliver later events first.
    if (!this.subscriber.isUpToDate) await this.subscriber.subscribe();
    const due = [...this.workers.values()].filter(
      (worker) =>
        worker.hasOutcomes ||
        (this.isLeaseCheckDue && worker.holdsJobs) ||
        (this.mayClaim && worker.id !== undefined && worker.timeUntilClaim <= 0),
    );
    this.currentExchange = this.exchange(due);
    await this.currentExchange;
    if (!this.mayClaim) return undefined;
    return Math.min(...Array.from(this.workers.values(), (worker) => worker.timeUntilClaim));
  }

  private async exchange(workers: readonly GroupWorker[]): Promise<void> {
    if (workers.length === 0) return;
    const { database, instance, settings } = this.context;
    const request: ExchangeRequest = {
      instance,
      lease: settings.takeoverAfter,
      checksLeases: this.isLeaseCheckDue,
      instanceTimeout: 2 * heartbeatIntervalOf(settings),
      firstIsolatedAttempt: firstIsolatedAttempt(settings),
      groups: workers.map((worker) => worker.nextRequest(this.mayClaim)),
    };
    this.isLeaseCheckDue = false;
    const replies = await database
      .call<ExchangeReply>('exchange', request)
      .catch((error: unknown) => {
        // The groups stay due, so that the next step repeats their work.
        for (const worker of workers) worker.refresh();
        throw error;
      });
    for (const reply of replies) {
      const index = request.groups.findIndex(({ groupId }) => groupId === reply.groupId);
      const worker = workers[index]!;
      worker.recordReply(request.groups[index]!, reply);
      for (const job of reply.jobs) {
        const running = worker.run(job);
        if (job.isSuspect) void this.runInIsolation(running);
      }
    }
  }

  private async runInIsolation(running: Promise<void>): Promise<void> {
    this.isIsolating = true;
    await resolvesWithin(MAX_ISOLATION_TIME, running);
    this.isIsolating = false;
    this.noteNewEvents(undefined);
  }
}
