import { performance } from 'node:perf_hooks';
import { LinkedList } from '../../core/shared.js';
import type { Connection } from '../connection/connection.js';
import type { EncodedEvent } from '../format/format.js';
import { HAS_ENTRY } from '../scripts/stream.js';

/** Limits on the remembered writes: age in ms, number of events, and bytes. */
const KEEP_FOR = 60_000;
const MAX_EVENTS = 100_000;
const MAX_BYTES = 32 * 1024 * 1024;

/** A batch of events stored atomically, so a replica has either all of the events or none. */
interface Write {
  readonly events: readonly EncodedEvent[];
  readonly ids: readonly string[];
  readonly at: number;
}

/**
 * Remembers recently stored events, so that they can be resent after a failover. The old primary
 * keeps accepting writes for about a second after its replica is promoted, and no client can detect
 * that in time.
 */
export class FailoverResendBuffer {
  private readonly writes = new LinkedList<Write>();
  /**
   * The writes that the new primary lacks and that have yet to be resent, oldest first. Stored in a
   * field, so that if `restore` fails partway, the next call can continue.
   */
  private readonly lost: Write[] = [];
  private events = 0;
  private bytes = 0;

  add(events: readonly EncodedEvent[], ids: readonly string[]): void {
    this.count(this.writes.push({ events, ids, at: performance.now() }).value, 1);
    this.expire();
  }

  expire(): void {
    const isStale = ({ at }: Write): boolean =>
      this.events > MAX_EVENTS || this.bytes > MAX_BYTES || performance.now() - at > KEEP_FOR;
    while (this.writes.first && isStale(this.writes.first.value))
      this.count(this.writes.shift()!, -1);
  }

  /**
   * Resends the events that the current primary lacks, in order and with their original event ids.
   */
  async restore(
    connection: Connection,
    store: (events: EncodedEvent[]) => Promise<void>,
  ): Promise<void> {
    for (let link = this.writes.last; link !== undefined; link = this.writes.last) {
      const { events, ids } = link.value;
      const { name, data } = events.at(-1)!;
      if (await connection.runScript<number>(HAS_ENTRY, [ids.at(-1)!, name, data])) break;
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

function asResent(event: EncodedEvent, id: string): EncodedEvent {
  return { ...event, extraFields: { id, ...event.extraFields, resent: id } };
}
