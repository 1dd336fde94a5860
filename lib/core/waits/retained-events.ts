import type { Envelope, Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { coversAny } from '../common/selector.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { ObservableFlag } from '../support/observable-flag.js';

const STARTUP_LIMIT = 10_000;

/** For how many names the answer of `retains` is kept. */
const VERDICT_LIMIT = 4096;

interface Entry<Emit> {
  readonly event: Envelope;
  readonly order: number;
  /** The emit itself, if it came before the handlers were bound. */
  readonly early: Emit | undefined;
  /** Hidden from waits. A handler that is not bound yet is still owed the event. */
  forgotten: boolean;
}

/** What later waits can see of earlier events: the retained ones, and all those of startup. */
export class RetainedEvents<Emit> {
  readonly inUse = new ObservableFlag();
  /** The reasons given to `reject`, until the name is emitted. */
  readonly rejections = new Map<Name, unknown>();
  private readonly latest = new Map<Name, Entry<Emit>>();
  private startup: LinkedList<Entry<Emit>> | undefined = undefined;
  /** The published ones among them. A busy stream must not push out the app's own events. */
  private published = new LinkedList<ListNode<Entry<Emit>>>();
  /** Whether waits see the startup's events. Once a close has begun, those are for the handlers alone. */
  private isForWaits = false;
  private overflowed = false;
  private nextOrder = 0;
  /** The latest of each name that constructors and factories emitted, since those run only once. */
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

  /** Returns whether one was under way. */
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

  /** Begins another startup, with what the first had before its hooks ran and nothing else. */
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

  /** The remembered events whose names are `wanted`, newest first. */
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

  /** The emits that the handlers are owed, oldest first. */
  backlog(): Emit[] {
    return (
      this.startup?.toArray().flatMap(({ early }) => (early === undefined ? [] : [early])) ?? []
    );
  }

  /** Every emit asks, and matching a pattern costs more than the rest of the emit. */
  private retains(name: Name): boolean {
    if (this.retain.length === 0) return false;
    let verdict = this.verdicts.get(name);
    if (verdict !== undefined) return verdict;
    if (this.verdicts.size >= VERDICT_LIMIT) this.verdicts.clear();
    this.verdicts.set(name, (verdict = coversAny(this.retain, name)));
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
