import type { Envelope, Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { coversAny } from '../common/selector.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { NotifyingFlag } from '../support/notifying-flag.js';

const MAX_STARTUP_EVENTS = 10_000;

/** The maximum number of names in the cache of `retains`. */
const RETAIN_CACHE_LIMIT = 4096;

interface RetainedEntry<Emit> {
  readonly event: Envelope;
  readonly order: number;
  /** The emit to replay to the handlers, if it happened before they were bound. */
  readonly emitToReplay: Emit | undefined;
  /** Hides the event from waits. The event is still replayed to handlers that are not bound yet. */
  forgotten: boolean;
}

/**
 * Stores past events for later waits: the latest event of each name in the option `retain`, and
 * every event during startup.
 */
export class RetainedEvents<Emit> {
  readonly inUse = new NotifyingFlag();
  /** The reason passed to `reject` for each name, kept until that name is emitted. */
  readonly rejections = new Map<Name, unknown>();
  private readonly latest = new Map<Name, RetainedEntry<Emit>>();
  private startup: LinkedList<RetainedEntry<Emit>> | undefined = undefined;
  /**
   * The entries of `startup` that came from `publish`. When `startup` is full, these entries are
   * evicted first, so that heavy traffic from the transport cannot evict locally emitted events.
   */
  private publishedEntries = new LinkedList<ListNode<RetainedEntry<Emit>>>();
  /**
   * Whether waits can see the startup events. Once shutdown has begun, those events are kept only
   * for replay to the handlers.
   */
  private isStartupVisibleToWaits = false;
  private overflowed = false;
  private nextOrder = 0;
  /**
   * The latest event of each name that provider constructors and factories emitted. These events
   * are remembered again if a closed app is re-initialised, since Nest does not run constructors
   * and factories a second time.
   */
  private constructionEvents: Map<Name, Envelope> | undefined = undefined;
  private readonly retainCache = new Map<Name, boolean>();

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
    this.isStartupVisibleToWaits = true;
    this.inUse.set(true);
  }

  hideStartupFromWaits(): void {
    this.isStartupVisibleToWaits = false;
    for (const name of this.rejections.keys()) {
      if (!this.retains(name)) this.rejections.delete(name);
    }
  }

  /** Discards the startup events. Returns whether a startup was in progress. */
  endStartup(): boolean {
    if (this.startup === undefined) return false;
    this.startup = undefined;
    this.publishedEntries = new LinkedList();
    this.inUse.set(this.retain.length > 0);
    this.hideStartupFromWaits();
    return true;
  }

  keepForRestart(): void {
    const own = this.recall(() => true, true).filter(({ id }) => id === undefined);
    this.constructionEvents ??= new Map(own.reverse().map((event) => [event.name, event]));
  }

  /**
   * Resets the store when a closed app is re-initialised. Forgets all past events except the events
   * that provider constructors and factories emitted during the first startup.
   */
  restart(): void {
    this.latest.clear();
    this.rejections.clear();
    this.overflowed = false;
    this.beginStartup();
    for (const event of this.constructionEvents?.values() ?? []) this.remember(event);
  }

  keeps(name: Name): boolean {
    return this.startup !== undefined || this.retains(name);
  }

  remember(event: Envelope, emitToReplay?: Emit): void {
    const entry = { event, emitToReplay, order: this.nextOrder++, forgotten: false };
    this.rejections.delete(event.name);
    if (this.retains(event.name)) this.latest.set(event.name, entry);
    if (this.startup === undefined) return;
    const link = this.startup.push(entry);
    if (event.id !== undefined) this.publishedEntries.push(link);
    if (this.startup.size > MAX_STARTUP_EVENTS) this.dropOldest();
  }

  reject(name: Name, reason: unknown): void {
    this.forget(name);
    if (this.isStartupVisibleToWaits || this.retains(name)) this.rejections.set(name, reason);
  }

  forget(name: Name | undefined): void {
    for (const entry of this.startup?.toArray() ?? []) {
      if (name === undefined || entry.event.name === name) entry.forgotten = true;
    }
    for (const store of [this.latest, this.rejections, this.constructionEvents]) {
      if (name === undefined) store?.clear();
      else store?.delete(name);
    }
  }

  /** Returns the remembered events whose names satisfy `wanted`, newest first. */
  recall(wanted: (name: Name) => boolean, withStartup = this.isStartupVisibleToWaits): Envelope[] {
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
  emitsToReplay(): Emit[] {
    return (
      this.startup
        ?.toArray()
        .flatMap(({ emitToReplay }) => (emitToReplay === undefined ? [] : [emitToReplay])) ?? []
    );
  }

  /**
   * Whether the option `retain` covers a name. Cached, because every emit asks, and matching a
   * pattern costs more than the rest of the emit.
   */
  private retains(name: Name): boolean {
    if (this.retain.length === 0) return false;
    let isRetained = this.retainCache.get(name);
    if (isRetained !== undefined) return isRetained;
    if (this.retainCache.size >= RETAIN_CACHE_LIMIT) this.retainCache.clear();
    isRetained = coversAny(this.retain, name);
    this.retainCache.set(name, isRetained);
    return isRetained;
  }

  private dropOldest(): void {
    this.startup?.remove(this.publishedEntries.shift() ?? this.startup.first!);
    if (this.overflowed) return;
    this.overflowed = true;
    this.hooks.log.error(
      `More than ${MAX_STARTUP_EVENTS} events were emitted during startup, so the oldest are being ` +
        'forgotten: later waits, and handlers that are not bound yet, will miss them. List the ' +
        'events that must be kept in "retain", and emit in bulk only once the app has started.',
    );
  }
}
