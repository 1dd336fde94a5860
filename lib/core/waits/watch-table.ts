import type { Envelope } from '../envelope.js';
import type { Change, Hooks } from '../hooks.js';
import { coversAny, type Interest, type Name, SelectorMap } from '../selector.js';
import { type Link, LinkedList } from '../support/linked-list.js';
import { type Condition, MatchIndex } from './match.js';

/** A wait or a stream, as the table sees it. */
export interface Watcher {
  /** The public method that made it. */
  readonly label: string;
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
class Channel {
  /** Events so far. A wait in the index is never shown those that it passes over. */
  events = 0;
  readonly unmatched = new LinkedList<Watcher>();
  matched: { readonly all: LinkedList<Watcher>; readonly index: MatchIndex<Watcher> } | undefined =
    undefined;
}

/** A watcher's place under one name or pattern. */
export interface Registration {
  readonly part: Name;
  readonly channel: Channel;
  readonly link: Link<Watcher>;
  readonly eventsBefore: number;
  readonly leaveIndex: (() => void) | undefined;
}

/**
 * Who waits for what. Apart from the listeners, so that waits, which come and go with each event,
 * never invalidate a route.
 */
export class WatchTable {
  /** Registrations. While there is none, an emit skips this table. */
  size = 0;
  /** Set by `close`: a later watcher is closed as it starts. */
  closed = false;
  private readonly channels: SelectorMap<Channel>;

  /** @param literal Takes every part as a name, as other people's emitters do. */
  constructor(
    interest: Interest | undefined,
    private readonly hooks?: Hooks,
    private readonly literal = false,
  ) {
    this.channels = new SelectorMap(interest, literal);
  }

  covers(parts: readonly Name[], name: Name): boolean {
    return this.literal ? parts.includes(name) : coversAny(parts, name);
  }

  add(watcher: Watcher, part: Name, match: readonly Condition[] | undefined): Registration {
    const channel = this.channels.byPart.get(part) ?? this.channels.add(part, new Channel());
    const matched =
      match && (channel.matched ??= { all: new LinkedList(), index: new MatchIndex() });
    const link = (matched?.all ?? channel.unmatched).push(watcher);
    const leaveIndex = match && matched?.index.add(match, watcher);
    this.size++;
    this.changed('subscribe', part, watcher);
    return { part, channel, link, eventsBefore: channel.events, leaveIndex };
  }

  remove({ part, channel, link, leaveIndex }: Registration): void {
    link.list?.remove(link);
    leaveIndex?.();
    this.size--;
    if (channel.unmatched.size === 0 && !channel.matched?.all.size) this.channels.delete(part);
    this.changed('unsubscribe', part, link.value);
  }

  has(name: Name): boolean {
    const { byPart, patterns } = this.channels;
    return byPart.has(name) || (patterns.size > 0 && this.channels.matching(name).length > 0);
  }

  /** The watchers to offer an event to, or `undefined` if nothing watches its name. */
  select(name: Name, payload: unknown): Watcher[] | undefined {
    const channels = this.channels.matching(name);
    if (channels.length === 0) return undefined;
    const only = channels[0]!;
    // The usual case, in an array of one: the first `push` to an empty array reserves room for 17.
    if (channels.length === 1 && only.unmatched.size === 1 && only.matched === undefined) {
      only.events++;
      return [only.unmatched.first!.value];
    }
    const found: Watcher[] = [];
    for (const channel of channels) {
      channel.events++;
      channel.unmatched.toArray(found);
      channel.matched?.index.find(payload, found);
    }
    return channels.length > 1 ? [...new Set(found)] : found;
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
    this.closed = true;
    for (const watcher of this.query(undefined)) watcher.close();
  }

  private watchers(part: Name | undefined): Watcher[] {
    const found: Watcher[] = [];
    for (const channel of this.channels.query(part)) {
      channel.unmatched.toArray(found);
      channel.matched?.all.toArray(found);
    }
    return found;
  }

  private changed(change: Change, part: Name, { label }: Watcher): void {
    if (this.hooks === undefined) return;
    for (const observer of this.hooks.observers) observer.watchChanged?.(change, part, label);
  }
}

/** Offers an event to each watcher. Returns whether any took it. */
export function offerAll(watchers: readonly Watcher[], event: Envelope): boolean {
  let taken = false;
  for (const watcher of watchers) taken = (!watcher.owner && watcher.offer(event)) || taken;
  // `endOn` and `rejectOn` come last, so that a stream gives the event that ends it, if selected.
  for (const watcher of watchers) taken = (!!watcher.owner && watcher.offer(event)) || taken;
  return taken;
}
