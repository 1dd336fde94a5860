import type { Envelope, Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { coversAny, type SelectorTracker, SelectorMap } from '../common/selector.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { ObservableFlag } from '../support/observable-flag.js';
import { type Condition, MatchIndex } from './match.js';

/** A wait or a stream, as `WatchTable` sees it. */
export interface Watcher {
  /** The name of the public method that created the watcher. */
  readonly handler: string;
  /**
   * Set on the helper that watches `rejectOn` and `endOn`: the wait or stream that the helper
   * belongs to. The two count as one watcher.
   */
  readonly owner: Watcher | undefined;
  /** Offers an event to the watcher. Returns whether the watcher accepted it. Never throws. */
  offer(event: Envelope): boolean;
  /** Called when `bus.reject` is called for a watched name. */
  refuse(name: Name, reason: unknown): void;
  /** Called when no more events will arrive. */
  close(): void;
}

/** The watchers of one name or pattern. */
class WatcherSet {
  /**
   * The number of events so far. A wait with `match` never sees the events that do not match, so
   * its timeout error derives their number from this count.
   */
  events = 0;
  readonly unmatched = new LinkedList<Watcher>();
  matched: { readonly all: LinkedList<Watcher>; readonly index: MatchIndex<Watcher> } | undefined =
    undefined;
}

/** A watcher's entry under one name or pattern, with the data needed to remove the entry. */
export interface Registration {
  readonly part: Name;
  readonly channel: WatcherSet;
  readonly link: ListNode<Watcher>;
  readonly eventsBefore: number;
  readonly leaveIndex: (() => void) | undefined;
}

/**
 * The pending waits and streams, by name or pattern. Separate from the listener table, because
 * waits are added and removed with each event, and would keep invalidating the cached listener
 * routes.
 */
export class WatchTable {
  readonly inUse = new ObservableFlag();
  private registrations = 0;
  private readonly channels: SelectorMap<WatcherSet>;

  /**
   * @param literal Treats every selector part as a plain name, never as a pattern, as third-party
   * emitters do.
   */
  constructor(
    interest: SelectorTracker | undefined,
    private readonly hooks?: BusHooks,
    private readonly literal = false,
  ) {
    this.channels = new SelectorMap(interest, hooks, literal);
  }

  covers(parts: readonly Name[], name: Name): boolean {
    return this.literal ? parts.includes(name) : coversAny(parts, name);
  }

  add(watcher: Watcher, part: Name, match: readonly Condition[] | undefined): Registration {
    const channel = this.channels.byPart.get(part) ?? this.channels.add(part, new WatcherSet());
    const matched =
      match && (channel.matched ??= { all: new LinkedList(), index: new MatchIndex() });
    const link = (matched?.all ?? channel.unmatched).push(watcher);
    const leaveIndex = match && matched?.index.add(match, watcher);
    this.inUse.set(++this.registrations > 0);
    this.hooks?.changed('subscribe', part, watcher);
    return { part, channel, link, eventsBefore: channel.events, leaveIndex };
  }

  remove({ part, channel, link, leaveIndex }: Registration): void {
    link.list?.remove(link);
    leaveIndex?.();
    this.inUse.set(--this.registrations > 0);
    if (channel.unmatched.size === 0 && !channel.matched?.all.size) this.channels.delete(part);
    this.hooks?.changed('unsubscribe', part, link.value);
  }

  has(name: Name): boolean {
    const { byPart, patterns } = this.channels;
    return byPart.has(name) || (patterns.size > 0 && this.channels.matching(name).length > 0);
  }

  /**
   * Offers an event to the watchers of its name. Returns whether any watcher accepted the event.
   */
  offer(event: Envelope): boolean {
    const { byPart, patterns } = this.channels;
    const only = patterns.size === 0 ? byPart.get(event.name) : undefined;
    // Fast path: the usual case, a single wait and no patterns, needs no temporary array.
    if (only?.unmatched.size !== 1 || only.matched !== undefined)
      return offerAll(this.select(event), event);
    only.events++;
    return only.unmatched.first!.value.offer(event);
  }

  /**
   * Returns the waits and streams that an event name would reach, or that were added with a
   * pattern. Returns all of them for `undefined`.
   */
  query(part: Name | undefined): Watcher[] {
    return [...new Set(this.watchers(part).map((watcher) => watcher.owner ?? watcher))];
  }

  parts(): Name[] {
    return [...this.channels.byPart.keys()];
  }

  refuse(name: Name, reason: unknown): void {
    for (const watcher of this.watchers(name)) watcher.refuse(name, reason);
  }

  close(): void {
    for (const watcher of this.query(undefined)) watcher.close();
  }

  private select({ name, payload }: Envelope): readonly Watcher[] {
    const channels = this.channels.matching(name);
    const found: Watcher[] = [];
    for (const channel of channels) {
      channel.events++;
      channel.unmatched.toArray(found);
      channel.matched?.index.find(payload, found);
    }
    return channels.length > 1 ? [...new Set(found)] : found;
  }

  private watchers(part: Name | undefined): Watcher[] {
    const found: Watcher[] = [];
    for (const channel of this.channels.query(part)) {
      channel.unmatched.toArray(found);
      channel.matched?.all.toArray(found);
    }
    return found;
  }
}

function offerAll(watchers: readonly Watcher[], event: Envelope): boolean {
  let taken = false;
  for (const watcher of watchers) taken = (!watcher.owner && watcher.offer(event)) || taken;
  // The `endOn` and `rejectOn` helpers go last, so that a stream still yields its ending event if
  // the selector matches that event too.
  for (const watcher of watchers) taken = (!!watcher.owner && watcher.offer(event)) || taken;
  return taken;
}
