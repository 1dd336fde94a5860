import type { Envelope, Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { coversAny } from '../common/selector.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { ObservableFlag } from '../support/observable-flag.js';

const STARTUP_LIMIT = 10_000;

/** The maximum number of names in the cache of `retains`. */
const VERDICT_LIMIT = 4096;

interface Entry<Emit> {
  readonly event: Envelope;
  readonly order: number;
  /** The emit to replay to the handlers, if it happened before they were bound. */
  readonly early: Emit | undefined;
  /** Hides the event from waits. The event is still replayed to handlers that are not bound yet. */
  forgotten: boolean;
}

/**
 * Stores past events for later waits: the latest event of each name in the option `retain`, and
 * every event during startup.
 */
export class RetainedEvents<Emit> {
  readonly inUse = new ObservableFlag();
  /** The reason passed to `reject` for each name, kept until that name is emitted. */
  readonly rejections = new Map<Name, unknown>();
  private readonly latest = new Map<Name, Entry<Emit>>();
  private startup: LinkedList<Entry<Emit>> | undefined = undefined;
  /**
   * The startup entries that are published events. They are evicted first, so that a busy stream
   * cannot push out the app's own events.
   */
  private published = new LinkedList<ListNode<Entry<Emit>>>();
  /**
   * Whether waits can see the startup events. Once shutdown has begun, those events are kept only
   * for replay to the handlers.
   */
  private isForWaits = false;
  private overflowed = false;
  private nextOrder = 0;
  /**
   * The latest event of each name that constructors and factories emitted. Kept for a restart,
   * since constructors and factories do not run again.
   */
  private fromConstruction: Map<Name, Envelope> | undefined = undefined;
  private readonly verdicts = new Map<Name, boolean>();

  constructor(
    private readonly retain: readonly Name[],
    private readonly hooks: BusHooks,
  ) {
    this.inUse.set(retain.length > 0);
  }

  get isActive(): boolean {
    return this.inUse.on;
  }

  beginStartup(): void {
    this.startup ??= new LinkedList();
    this.isForWaits = true;
    this.inUse.set(true);
  }

  hideStartup(): void {
    this.isForWaits = false;
    for (const name of this.rejections.keys()) {
      if (!this.retains(name)) this.rejections.delete(name);
    }
  }

  /** Discards the startup events. Returns whether a startup was in progress. */
  endStartup(): boolean {
    if (this.startup === undefined) return false;
    this.startup = undefined;
    this.published = new LinkedList();
    this.inUse.set(this.retain.length > 0);
    this.hideStartup();
    return true;
  }

  keepForRestart(): void {
    const own = this.recall(() => true, true).filter(({ id }) => id === undefined);
    this.fromConstruction ??= new Map(own.reverse().map((event) => [event.name, event]));
  }

  /**
   * Begins another startup. Only the events from before the first startup's init hooks are
   * remembered.
   */
  restart(): void {
    this.latest.clear();
    this.rejections.clear();
    this.overflowed = false;
    this.beginStartup();
    for (const event of this.fromConstruction?.values() ?? []) this.remember(event);
  }

  keeps(name: Name): boolean {
    return this.startup !== undefined || this.retains(name);
  }

  remember(event: Envelope, early?: Emit): void {
    const entry = { event, early, order: this.nextOrder++, forgotten: false };
    this.rejections.delete(event.name);
    if (this.retains(event.name)) this.latest.set(event.name, entry);
    if (this.startup === undefined) return;
    const link = this.startup.push(entry);
    if (event.id !== undefined) this.published.push(link);
    if (this.startup.size > STARTUP_LIMIT) this.dropOldest();
  }

  reject(name: Name, reason: unknown): void {
    this.forget(name);
    if (this.isForWaits || this.retains(name)) this.rejections.set(name, reason);
  }

  forget(name: Name | undefined): void {
    for (const entry of this.startup?.toArray() ?? []) {
      if (name === undefined || entry.event.name === name) entry.forgotten = true;
    }
    for (const store of [this.latest, this.rejections, this.fromConstruction]) {
      if (name === undefined) store?.clear();
      else store?.delete(name);
    }
  }

  /** Returns the remembered events whose names satisfy `wanted`, newest first. */
  recall(wanted: (name: Name) => boolean, withStartup = this.isForWaits): Envelope[] {
    const entries = [...this.latest.values()];
    if (withStartup) this.startup?.toArray(entries);
    const found = entries.filter((entry) => !entry.forgotten && wanted(entry.event.name));
    return [...new Set(found)].sort((a, b) => b.order - a.order).map((entry) => entry.event);
  }

  /** Every event of the startup so far, oldest first. */
  startupEvents(): Envelope[] {
    return this.startup?.toArray().map((entry) => entry.event) ?? [];
  }

  /** Returns the emits to replay to the handlers once they are bound, oldest first. */
  backlog(): Emit[] {
    return (
      this.startup?.toArray().flatMap(({ early }) => (early === undefined ? [] : [early])) ?? []
    );
  }

  /**
   * Whether the option `retain` covers a name. Cached, because every emit asks, and matching a
   * pattern costs more than the rest of the emit.
   */
  private retains(name: Name): boolean {
    if (this.retain.length === 0) return false;
    let verdict = this.verdicts.get(name);
    if (verdict !== undefined) return verdict;
    if (this.verdicts.size >= VERDICT_LIMIT) this.verdicts.clear();
    verdict = coversAny(this.retain, name);
    this.verdicts.set(name, verdict);
    return verdict;
  }

  private dropOldest(): void {
    this.startup?.remove(this.published.shift() ?? this.startup.first!);
    if (this.overflowed) return;
    this.overflowed = true;
    this.hooks.log.error(
      `More than ${STARTUP_LIMIT} events were emitted during startup, so the oldest are being ` +
        'forgotten: later waits, and handlers that are not bound yet, will miss them. List the ' +
        'events that must be kept in "retain", and emit in bulk only once the app has started.',
    );
  }
}
