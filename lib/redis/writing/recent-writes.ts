import { performance } from 'node:perf_hooks';
import { LinkedList } from '../../core/shared.js';
import type { Connection } from '../connection/connection.js';
import type { Encoded } from '../format/format.js';
import { HAS } from '../scripts/stream.js';

/** The bounds on what is kept: how long, and how much. */
const KEEP_FOR = 60_000;
const MAX_EVENTS = 100_000;
const MAX_BYTES = 32 * 1024 * 1024;

/** Events that were stored in one step, and so reach a replica together or not at all. */
interface Write {
  readonly events: readonly Encoded[];
  readonly ids: readonly string[];
  readonly at: number;
}

/**
 * What Redis has lately accepted. In a failover the old primary goes on accepting events
 * for a second or so after its replica has left it, and no client can know that in time.
 */
export class RecentWrites {
  private readonly writes = new LinkedList<Write>();
  /** Those known to be lost, oldest first. Kept apart, since restoring them can be interrupted. */
  private readonly lost: Write[] = [];
  private events = 0;
  private bytes = 0;

  add(events: readonly Encoded[], ids: readonly string[]): void {
    this.count(this.writes.push({ events, ids, at: performance.now() }).value, 1);
    this.expire();
  }

  expire(): void {
    const isStale = ({ at }: Write): boolean =>
      this.events > MAX_EVENTS || this.bytes > MAX_BYTES || performance.now() - at > KEEP_FOR;
    while (this.writes.first && isStale(this.writes.first.value))
      this.count(this.writes.shift()!, -1);
  }

  /** Stores again, in order and under their old ids, the events that this server does not have. */
  async restore(
    connection: Connection,
    store: (events: Encoded[]) => Promise<void>,
  ): Promise<void> {
    for (let link = this.writes.last; link !== undefined; link = this.writes.last) {
      const { events, ids } = link.value;
      const { name, data } = events.at(-1)!;
      if (await connection.run<number>(HAS, [ids.at(-1)!, name, data])) break;
      this.lost.unshift(link.value);
      if (link.list !== undefined) this.count(link.value, -1);
      this.writes.remove(link);
    }
    while (this.lost[0] !== undefined) {
      const { events, ids } = this.lost[0];
      await store(events.map((event, index) => asResent(event, ids[index]!)));
      this.lost.shift();
    }
  }

  private count({ events }: Write, sign: 1 | -1): void {
    this.events += sign * events.length;
    for (const { size } of events) this.bytes += sign * size;
  }
}

function asResent(event: Encoded, id: string): Encoded {
  return { ...event, more: { id, ...event.more, resent: id } };
}
