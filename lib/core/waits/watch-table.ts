import type { Envelope, Name } from '../common/envelope.js';
import type { BusHooks } from '../observing/bus-hooks.js';
import { coversAny, type SelectorTracker, SelectorMap } from '../common/selector.js';
import { type ListNode, LinkedList } from '../support/linked-list.js';
import { ObservableFlag } from '../support/observable-flag.js';
import { type Condition, MatchIndex } from './match.js';

/** A wait or a stream, as the table sees it. */
export interface Watcher {
  /** The public method that made it. */
  readonly handler: string;
  /** The watcher that it counts as: a wait's `rejectOn` side is not a second wait. */
  readonly owner: Watcher | undefined;
  /** Returns whether it took the event. Never throws. */
  offer(event: Envelope): boolean;
  /** `reject` was called for a name that it watches. */
  refuse(name: Name, reason: unknown): void;
  /** No more events will come. */
  close(): void;
}

/** The watchers of one name or pattern. */
class WatcherSet {
  /** Events so far. A wait in the index is never shown those that it passes over. */
  events = 0;
  readonly unmatched = new LinkedList<Watcher>();
  matched: { readonly all: LinkedList<Watcher>; readonly index: MatchIndex<Watcher> } | undefined =
    undefined;
}

/** A watcher's place under one name or pattern. */
export interface Registration {
  readonly part: Name;
  readonly channel: WatcherSet;
  readonly link: ListNode<Watcher>;
  readonly eventsBefore: number;
  readonly leaveIndex: (() => void) | undefined;
}

/**
 * Who waits for what. Apart from the listeners, so that waits, which come and go with each event,
 * never invalidate a route.
 */
export class WatchTable {
  readonly inUse = new ObservableFlag();
  private registrations = 0;
  private readonly channels: SelectorMap<WatcherSet>;

  /** @param literal Takes every part as a name, as other people's emitters do. */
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

  /** Offers an event to the watchers of its name. Returns whether any took it. */
  offer(event: Envelope): boolean {
    const { byPart, patterns } = this.channels;
    const only = patterns.size === 0 ? byPart.get(event.name) : undefined;
    // The usual case, one wait and no pattern, needs no list.
    if (only?.unmatched.size !== 1 || only.matched !== undefined)
      return offerAll(this.select(event), event);
    only.events++;
    return only.unmatched.first!.value.offer(event);
  }

  /** The waits and streams that a name reaches, those under a pattern, or all. */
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
  // `endOn` and `rejectOn` come last, so that a stream gives the event that ends it, if selected.
  for (const watcher of watchers) taken = (!!watcher.owner && watcher.offer(event)) || taken;
  return taken;
}
