import { clearTimeout, setTimeout } from 'node:timers';
import { TransportError, type TransportResult } from '../core/index.js';
import { quote } from '../core/shared.js';
import type { Context } from './context.js';
import { compareIds, type Entry } from './format.js';
import type { Job, Lane } from './lane.js';

/** Retries that fall due within this many ms share a timer, which bounds the timers. */
const RETRY_SLOT = 20;

/** Runs one group's events. It reads only as many as it can start, so a backlog stays in Redis. */
export class GroupReader {
  /** The lanes that have a listener here. */
  private readonly lanes = new Set<Lane>();
  /** Those, and the ones that have been left but still hold entries. */
  private readonly holding = new Set<Lane>();
  private readonly retryTimers = new Map<number, NodeJS.Timeout>();
  private running = 0;
  private scheduled = false;
  private pumping: Promise<void> | undefined;
  private stopped = false;

  constructor(
    private readonly context: Context,
    private readonly concurrency: number,
  ) {}

  get isEmpty(): boolean {
    return this.holding.size === 0;
  }

  get isCreated(): boolean {
    for (const lane of this.lanes) if (lane.start === undefined) return false;
    return true;
  }

  add(lane: Lane): void {
    this.lanes.add(lane);
    this.holding.add(lane);
    this.schedule();
  }

  remove(lane: Lane): void {
    this.lanes.delete(lane);
  }

  /** Creates the consumer groups that are missing. */
  async create(): Promise<void> {
    await Promise.all([...this.lanes].filter(({ start }) => !start).map((lane) => lane.create()));
  }

  /** The stream has new entries. */
  wake(): void {
    for (const lane of this.lanes) lane.hasNew = true;
    this.schedule();
  }

  /** Renews what this instance holds, and looks for what others have dropped. */
  tick(): void {
    for (const lane of this.holding) {
      if (!this.lanes.has(lane) && lane.held.size === 0 && !this.pumping) this.holding.delete(lane);
      this.context.background(lane.renew());
      lane.hasOverdue = true;
    }
    this.wake();
  }

  /** Resolves when whatever was being read has been started. */
  async stop(): Promise<void> {
    this.stopped = true;
    for (const timer of this.retryTimers.values()) clearTimeout(timer);
    await this.pumping;
  }

  flush(): void {
    for (const lane of this.holding) this.context.background(lane.flush());
  }

  /** After the microtasks, so that jobs which end together are acknowledged and replaced together. */
  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    process.nextTick(() => {
      this.scheduled = false;
      this.flush();
      this.pump();
    });
  }

  private pump(): void {
    if (this.pumping || this.stopped || this.running >= this.concurrency) return;
    const lane = [...this.lanes].find(({ hasNew, hasOverdue }) => hasNew || hasOverdue);
    if (lane === undefined || !this.context.commands.isReady) return;
    // To the back, so that a busy lane does not starve the others.
    this.lanes.delete(lane);
    this.lanes.add(lane);
    this.pumping = this.fill(lane).then(
      () => {
        this.pumping = undefined;
        this.schedule();
      },
      (error: unknown) => {
        // The next tick tries again.
        this.pumping = undefined;
        this.context.trouble(error);
      },
    );
  }

  private async fill(lane: Lane): Promise<void> {
    if (!this.isCreated) await this.create();
    for (const job of await lane.take(this.concurrency - this.running)) {
      if (this.isFor(lane, job.entry)) void this.run(lane, job);
      else lane.acknowledge(job);
    }
  }

  private isFor(lane: Lane, { name, recipient }: Entry): boolean {
    const { inbox } = this.context;
    if (recipient !== undefined) return recipient === lane.name;
    // Without a name it could be anyone's, so it is set aside and not passed over.
    if (name === undefined) return true;
    if (!inbox.matches(lane.selector, name)) return false;
    // Where selectors overlap, the event is left to the lane that started first: that has them all.
    for (const other of this.lanes) {
      if (other === lane || !other.start || !lane.start) continue;
      const order = compareIds(other.start, lane.start) || (other.name < lane.name ? -1 : 1);
      if (other.name !== lane.name && order < 0 && inbox.matches(other.selector, name))
        return false;
    }
    return true;
  }

  private async run(lane: Lane, job: Job): Promise<void> {
    this.running++;
    const result = await this.attempt(lane, job);
    this.running--;
    if (result.status === 'handled') lane.acknowledge(job);
    else this.context.background(this.giveUp(lane, job, result));
    this.schedule();
  }

  private attempt({ group }: Lane, job: Job): Promise<TransportResult> | TransportResult {
    const { inbox, settings } = this.context;
    const { entry, attempt, handler } = job;
    try {
      if (attempt > settings.maxAttempts) {
        throw new TransportError(
          `The stream entry ${entry.id} is set aside: the group ${quote(group)} was given it ` +
            `${attempt - 1} times, and the last instance to have it died or lost its connection.`,
        );
      }
      const { name, args } = entry.decode();
      return inbox.deliver(group, { name, args, id: entry.id, attempt }, handler);
    } catch (error) {
      inbox.report(error, entry.label);
      return { status: 'invalid', error };
    }
  }

  private async giveUp(
    lane: Lane,
    job: Job,
    result: Exclude<TransportResult, { status: 'handled' }>,
  ): Promise<void> {
    const { maxAttempts, retryDelay, takeoverAfter } = this.context.settings;
    if (result.status === 'absent') return lane.handBack(job, 0, job.attempt - 1);
    const handler = result.status === 'failed' ? result.handler : job.handler;
    if (result.status === 'invalid' || job.attempt >= maxAttempts) {
      const attempts = Math.min(job.attempt, maxAttempts);
      return lane.setAside(job, { error: result.error, attempts, handler });
    }
    const delay = Math.min(retryDelay * 2 ** Math.min(job.attempt - 1, 30), takeoverAfter);
    await lane.handBack(job, delay, job.attempt, handler);
    this.lookAgainIn(delay);
  }

  private lookAgainIn(delay: number): void {
    const slot = Math.ceil((Date.now() + delay) / RETRY_SLOT);
    if (this.stopped || this.retryTimers.has(slot)) return;
    const look = (): void => {
      this.retryTimers.delete(slot);
      for (const lane of this.lanes) lane.hasOverdue = true;
      this.schedule();
    };
    this.retryTimers.set(slot, setTimeout(look, delay + RETRY_SLOT + 2));
  }
}
