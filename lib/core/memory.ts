import type { Envelope } from './envelope.js';
import type { Hooks } from './hooks.js';
import type { Name } from './selector.js';
import { type Link, LinkedList } from './support/linked-list.js';

const STARTUP_LIMIT = 10_000;

interface Entry {
  readonly event: Envelope;
  readonly order: number;
  /** Hidden from waits. A handler that is not bound yet is still owed the event. */
  forgotten: boolean;
}

/** What later waits can see of earlier events: the retained ones, and all those of startup. */
export class Memory {
  /** The reasons given to `reject`, until the name is emitted. */
  readonly rejections = new Map<Name, unknown>();
  private readonly latest = new Map<Name, Entry>();
  private startup: LinkedList<Entry> | undefined = undefined;
  /** The published ones among them. A busy stream must not push out the app's own events. */
  private published = new LinkedList<Link<Entry>>();
  private overflowed = false;
  private nextOrder = 0;

  constructor(
    private readonly retains: ((name: Name) => boolean) | undefined,
    private readonly hooks: Hooks,
  ) {}

  /** Whether every event is being remembered. */
  get starting(): boolean {
    return this.startup !== undefined;
  }

  /** Whether there is anything to remember. An emit skips this class when there is not. */
  get active(): boolean {
    return this.starting || this.retains !== undefined;
  }

  beginStartup(): void {
    this.startup ??= new LinkedList();
  }

  endStartup(): void {
    this.startup = undefined;
    this.published = new LinkedList();
    for (const name of this.rejections.keys()) {
      if (!this.retains?.(name)) this.rejections.delete(name);
    }
  }

  keeps(name: Name): boolean {
    return this.starting || this.retains?.(name) === true;
  }

  remember(event: Envelope): void {
    if (!this.keeps(event.name)) return;
    const entry = { event, order: this.nextOrder++, forgotten: false };
    this.rejections.delete(event.name);
    if (this.retains?.(event.name)) this.latest.set(event.name, entry);
    if (this.startup === undefined) return;
    const link = this.startup.push(entry);
    if (event.id !== undefined) this.published.push(link);
    if (this.startup.size > STARTUP_LIMIT) this.dropOldest();
  }

  reject(name: Name, reason: unknown): void {
    this.forget(name);
    if (this.keeps(name)) this.rejections.set(name, reason);
  }

  forget(name: Name | undefined): void {
    for (const entry of this.startup?.toArray() ?? []) {
      if (name === undefined || entry.event.name === name) entry.forgotten = true;
    }
    for (const store of [this.latest, this.rejections]) {
      if (name === undefined) store.clear();
      else store.delete(name);
    }
  }

  /** The remembered events whose names are `wanted`, newest first. */
  recall(wanted: (name: Name) => boolean): Envelope[] {
    const entries = [...this.latest.values()];
    this.startup?.toArray(entries);
    const found = entries.filter((entry) => !entry.forgotten && wanted(entry.event.name));
    return [...new Set(found)].sort((a, b) => b.order - a.order).map((entry) => entry.event);
  }

  /** Every event of the startup so far, oldest first. */
  startupEvents(): Envelope[] {
    return this.startup?.toArray().map((entry) => entry.event) ?? [];
  }

  private dropOldest(): void {
    this.startup?.remove(this.published.shift() ?? this.startup.first!);
    if (this.overflowed) return;
    this.overflowed = true;
    this.hooks.log.warn(
      `More than ${STARTUP_LIMIT} events were emitted during startup, so the oldest are being ` +
        'forgotten: later waits, and handlers that are not bound yet, will miss them. List the ' +
        'events that must be kept in "retain", and emit in bulk only once the app has started.',
    );
  }
}
