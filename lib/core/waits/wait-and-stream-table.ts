import type { Envelope, Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { coversAny, type SelectorTracker, SelectorMap } from '../common/selector.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { NotifyingFlag } from '../support/notifying-flag.js';
import { type Condition, MatchIndex } from './match.js';

/** A wait or a stream, as `WaitAndStreamTable` sees it. */
export interface Watcher {
  /** The name of the public method that created the watcher. */
  readonly handler: string;
  /**
   * A wait or stream with `rejectOn` or `endOn` registers a second, helper watcher for those
   * events. On the helper, `owner` is that wait or stream. On any other watcher it is `undefined`.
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
  eventCount = 0;
  readonly withoutMatch = new LinkedList<Watcher>();
  withMatch:
    { readonly all: LinkedList<Watcher>; readonly index: MatchIndex<Watcher> } | undefined =
    undefined;
}

/** A watcher's entry under one name or pattern, with the data needed to remove the entry. */
export interface WatcherRegistration {
  readonly part: Name;
  readonly watcherSet: WatcherSet;
  readonly link: ListNode<Watcher>;
  readonly eventsBefore: number;
  readonly removeFromIndex: (() => void) | undefined;
}

/**
 * The pending waits and streams, by name or pattern. Separate from the listener table, because
 * waits are added and removed with each event, and would keep invalidating the cached listener
 * routes.
 */
export class WaitAndStreamTable {
  readonly inUse = new NotifyingFlag();
  private registrationCount = 0;
  private readonly watcherSets: SelectorMap<WatcherSet>;

  /**
   * @param literal Treats every selector part as a plain name, never as a pattern, as third-party
   * emitters do.
   */
  constructor(
    interest: SelectorTracker | undefined,
    private readonly hooks?: BusHooks,
    private readonly literal = false,
  ) {
    this.watcherSets = new SelectorMap(interest, hooks, literal);
  }

  covers(parts: readonly Name[], name: Name): boolean {
    return this.literal ? parts.includes(name) : coversAny(parts, name);
  }

  add(watcher: Watcher, part: Name, match: readonly Condition[] | undefined): WatcherRegistration {
    const watcherSet =
      this.watcherSets.byPart.get(part) ?? this.watcherSets.add(part, new WatcherSet());
    const withMatch =
      match && (watcherSet.withMatch ??= { all: new LinkedList(), index: new MatchIndex() });
    const link = (withMatch?.all ?? watcherSet.withoutMatch).push(watcher);
    const removeFromIndex = match && withMatch?.index.add(match, watcher);
    this.inUse.set(++this.registrationCount > 0);
    this.hooks?.changed('subscribe', part, watcher);
    return { part, watcherSet, link, eventsBefore: watcherSet.eventCount, removeFromIndex };
  }

  remove({ part, watcherSet, link, removeFromIndex }: WatcherRegistration): void {
    link.list?.remove(link);
    removeFromIndex?.();
    this.inUse.set(--this.registrationCount > 0);
    if (watcherSet.withoutMatch.size === 0 && !watcherSet.withMatch?.all.size)
      this.watcherSets.delete(part);
    this.hooks?.changed('unsubscribe', part, link.value);
  }

  has(name: Name): boolean {
    const { byPart, patterns } = this.watcherSets;
    return byPart.has(name) || (patterns.size > 0 && this.watcherSets.matching(name).length > 0);
  }

  /**
   * Offers an event to the watchers of its name. Returns whether any watcher accepted the event.
   */
  offer(event: Envelope): boolean {
    const { byPart, patterns } = this.watcherSets;
    const only = patterns.size === 0 ? byPart.get(event.name) : undefined;
    // Fast path: the usual case, a single wait and no patterns, needs no temporary array.
    if (only?.withoutMatch.size !== 1 || only.withMatch !== undefined)
      return offerAll(this.select(event), event);
    only.eventCount++;
    return only.withoutMatch.first!.value.offer(event);
  }

  /**
   * Given an event name, returns the waits and streams that the event would reach. Given a pattern,
   * returns the waits and streams that use that pattern. Given `undefined`, returns them all.
   */
  query(part: Name | undefined): Watcher[] {
    return [...new Set(this.watchers(part).map((watcher) => watcher.owner ?? watcher))];
  }

  parts(): Name[] {
    return [...this.watcherSets.byPart.keys()];
  }

  refuse(name: Name, reason: unknown): void {
    for (const watcher of this.watchers(name)) watcher.refuse(name, reason);
  }

  close(): void {
    for (const watcher of this.query(undefined)) watcher.close();
  }

  private select({ name, payload }: Envelope): readonly Watcher[] {
    const watcherSets = this.watcherSets.matching(name);
    const found: Watcher[] = [];
    for (const watcherSet of watcherSets) {
      watcherSet.eventCount++;
      watcherSet.withoutMatch.toArray(found);
      watcherSet.withMatch?.index.find(payload, found);
    }
    return watcherSets.length > 1 ? [...new Set(found)] : found;
  }

  private watchers(part: Name | undefined): Watcher[] {
    const found: Watcher[] = [];
    for (const watcherSet of this.watcherSets.query(part)) {
      watcherSet.withoutMatch.toArray(found);
      watcherSet.withMatch?.all.toArray(found);
    }
    return found;
  }
}

function offerAll(watchers: readonly Watcher[], event: Envelope): boolean {
  let taken = false;
  for (const watcher of watchers) taken = (!watcher.owner && watcher.offer(event)) || taken;
  // Notify the watchers of `endOn` and `rejectOn` last. If an event both matches a stream's
  // selector and ends the stream, the stream then yields the event before it ends.
  for (const watcher of watchers) taken = (!!watcher.owner && watcher.offer(event)) || taken;
  return taken;
}
