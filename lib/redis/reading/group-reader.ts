import { performance } from 'node:perf_hooks';
import { backgroundTimer, noop, resolvesWithin } from '../../core/shared.js';
import { afterMicrotasks, Alarm } from '../connection/alarm.js';
import type { Context } from '../connection/context.js';
import { type Answer, exchange } from './exchange.js';
import { type Fetcher, Group } from './group.js';
import type { Job, Lane } from './lane.js';

/** Retries that fall due within this many ms share a timer, which limits the number of timers. */
const RETRY_SLOT = 20;

/** For how many ms a possible poison message runs in isolation. After that, fetching resumes. */
const LONGEST_ALONE = 5000;

/**
 * While events are arriving, how many idle, slightly lagging consumer groups have their cursor
 * advanced per tick.
 */
const MOVES_PER_TICK = 20;

/**
 * Fetches and acknowledges the events of all groups, with one `ackAndFetch` call in flight at a
 * time.
 */
export class GroupReader implements Fetcher {
  private readonly groups = new Map<string, Group>();
  private readonly uncreated = new Set<Lane>();
  /**
   * The consumer groups with unacknowledged entries on this instance, including consumer groups
   * whose listeners are gone.
   */
  private readonly holding = new Set<Lane>();
  private finished: Job[] = [];
  private readonly alarm = new Alarm();
  private readonly retryTimers = new Map<number, () => void>();
  private exchanging: Promise<void> | undefined;
  /** The event names that have arrived since the last fetch. */
  private readonly news = new Set<string>();
  private allowance = 0;
  private isAlone = false;
  private state: 'reading' | 'standing by' | 'stopped' | 'closed' = 'reading';

  constructor(private readonly context: Context) {
    // Start the only loop here, so that no handler inherits the async context of some request.
    void this.loop();
  }

  get isCreated(): boolean {
    return this.uncreated.size === 0;
  }

  join(lane: Lane): () => void {
    if (!this.isOn) return noop;
    const group = this.groups.get(lane.group) ?? new Group(this.context, lane.group, this);
    this.groups.set(lane.group, group);
    group.lanes.add(lane);
    group.measure();
    group.hasNew = group.hasOverdue = true;
    this.uncreated.add(lane);
    this.wake();
    return () => {
      group.lanes.delete(lane);
      this.uncreated.delete(lane);
    };
  }

  /** Creates the consumer groups that are missing. */
  async create(): Promise<void> {
    const lanes = [...this.uncreated];
    await Promise.all(lanes.map((lane) => lane.create()));
    for (const lane of lanes) this.uncreated.delete(lane);
  }

  setPaused(on: boolean): void {
    if (this.isOn) this.state = on ? 'standing by' : 'reading';
    this.wake();
  }

  /**
   * Notes that the stream has a new entry of this name. `undefined` means an entry that any group
   * may want.
   */
  hear(name: string | undefined): void {
    if (this.groups.size === 0 || (name !== undefined && this.news.has(name))) return;
    if (name !== undefined && this.news.size < 1000) this.news.add(name);
    else for (const group of this.groups.values()) group.hasNew = true;
    this.wake();
  }

  /**
   * Renews the leases on this instance's entries, and schedules a search for entries that other
   * instances have abandoned.
   */
  tick(isQuiet: boolean): void {
    for (const lane of this.holding) {
      if (lane.held.size === 0) this.holding.delete(lane);
      else this.context.background(lane.renew());
    }
    for (const [name, group] of this.groups) {
      if (group.isEmpty && this.exchanging === undefined) this.groups.delete(name);
      group.measure();
      group.warnOfSlowCalls();
      group.hasNew = group.hasOverdue = true;
    }
    this.allowance = isQuiet ? Number.MAX_SAFE_INTEGER : MOVES_PER_TICK;
    this.wake();
  }

  handled(job: Job): void {
    this.finished.push(job);
  }

  wake(): void {
    this.alarm.ring();
  }

  retryIn(delay: number): void {
    const slot = Math.ceil((performance.now() + delay) / RETRY_SLOT);
    if (!this.isOn || this.retryTimers.has(slot)) return;
    const look = (): void => {
      this.retryTimers.delete(slot);
      for (const group of this.groups.values()) group.hasOverdue = true;
      this.wake();
    };
    this.retryTimers.set(slot, backgroundTimer(look, delay + RETRY_SLOT + 2));
  }

  /** Stops fetching. Resolves when the jobs from a fetch in flight have been started. */
  async stop(): Promise<void> {
    if (this.isOn) this.state = 'stopped';
    for (const stopTimer of this.retryTimers.values()) stopTimer();
    await this.exchanging;
  }

  /** Ends the loop and acknowledges the remaining finished jobs. */
  async close(): Promise<void> {
    this.state = 'closed';
    this.wake();
    await this.exchanging;
    await this.exchange();
  }

  private get isOn(): boolean {
    return this.state === 'reading' || this.state === 'standing by';
  }

  private async loop(): Promise<void> {
    for (;;) {
      await this.alarm.sleep();
      await afterMicrotasks();
      if (this.state === 'closed') return;
      await (this.exchanging = this.exchange());
      this.exchanging = undefined;
    }
  }

  /**
   * Acknowledges finished jobs and fetches new jobs. After a failure, the next tick tries again.
   */
  private async exchange(): Promise<void> {
    const { commands } = this.context;
    if (!commands.isReady) return;
    const { finished } = this;
    this.finished = [];
    try {
      // Create all consumer groups first. If a fetch left one out, the other consumer groups of the
      // same handler group would run ahead.
      while (!this.isCreated && this.isOn) await this.create();
      const groups = this.takeDue();
      if (groups.length + finished.length === 0) {
        if (this.groups.size === 0) this.context.readSucceeded(commands);
        return;
      }
      const asks = groups.map((group) => group.ask());
      const { allowance } = this;
      this.allowance = 0;
      const answers = await exchange(this.context, finished, asks, allowance);
      this.context.readSucceeded(commands);
      for (const { lane, entry } of finished.splice(0)) lane.held.delete(entry.streamId);
      groups.forEach((group, index) => this.accept(group, answers[index]!));
    } catch (error) {
      this.finished = finished.concat(this.finished);
      this.context.readFailed(error, commands);
    }
  }

  private takeDue(): Group[] {
    if (this.state !== 'reading' || this.isAlone) return [];
    const { inbox } = this.context;
    const isNews = ({ selector, spec }: Lane): boolean =>
      spec[2] === 0
        ? this.news.has(spec[1])
        : [...this.news].some((name) => inbox.matches(selector, name));
    const due: Group[] = [];
    for (const group of this.groups.values()) {
      group.hasNew ||= this.news.size > 0 && [...group.lanes].some(isNews);
      if (group.isDue) due.push(group);
    }
    this.news.clear();
    return due;
  }

  private accept(group: Group, answer: Answer): void {
    group.note(answer);
    // The consumer group was lost with Redis's data, or retired while in use, so create it again.
    if (answer.isMissing) for (const lane of group.lanes) this.uncreated.add(lane);
    for (const job of answer.passedOver) this.handled(job);
    for (const job of answer.jobs) {
      const { lane, entry, attempt } = job;
      // This instance missed a heartbeat and took over its own entry, which is still running here.
      if (attempt > 1 && lane.held.has(entry.streamId)) continue;
      lane.held.add(entry.streamId);
      this.holding.add(lane);
      const running = group.run(job);
      if (answer.isSuspect) void this.runAlone(running);
    }
    if (group.isDue || answer.passedOver.length > 0) this.wake();
  }

  private async runAlone(running: Promise<void>): Promise<void> {
    this.isAlone = true;
    await resolvesWithin(LONGEST_ALONE, running);
    this.isAlone = false;
    this.wake();
  }
}
