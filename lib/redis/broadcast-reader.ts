import { TransportError } from '../core/index.js';
import type { Connection } from './connection.js';
import type { Context } from './context.js';
import { bury } from './dead-letters.js';
import { BROADCAST, Entry, type RawEntry } from './format.js';

export const BLOCK_FOR = 5000;

/** Reading pauses while this many events have listeners running, and the rest stay in Redis. */
const MAX_RUNNING = 1000;

type StreamReply = [key: Buffer, entries: RawEntry[]][] | null;

/** Follows the stream for everything outside groups, and tells the groups when there is news. */
export class BroadcastReader {
  private cursor = '0-0';
  /** How many entries the stream had up to the cursor. If more are gone, some were missed. */
  private position = 0;
  private running = 0;
  private resume: (() => void) | undefined;
  private stopped = false;

  constructor(
    private readonly context: Context,
    private readonly connection: Connection,
    private readonly onEntries: () => void,
  ) {}

  /** Starts after what had been published `age` ms ago, and returns the id of that. */
  async start(age: number): Promise<string> {
    await this.locate('', age);
    void this.follow();
    return this.cursor;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    this.resume?.();
    await this.connection.close();
  }

  private async follow(): Promise<void> {
    while (!this.stopped) {
      try {
        if (this.running < MAX_RUNNING) await this.read();
        else await new Promise<void>((resolve) => (this.resume = resolve));
      } catch (error) {
        if (this.stopped) return;
        this.context.trouble(error, this.connection);
        await this.connection.pause(1000);
      }
    }
  }

  private async read(): Promise<void> {
    const { client, keys } = this.connection;
    // In one pipeline, so that the counts are those of the moment of the read.
    const pipeline = client.pipeline();
    void this.connection.run('counts', [], pipeline);
    const count = MAX_RUNNING - this.running;
    pipeline.xreadBuffer('COUNT', count, 'BLOCK', BLOCK_FOR, 'STREAMS', keys.events, this.cursor);
    const [counts, reply] = (await pipeline.exec())!.map(([error, result]) => {
      if (error) throw error;
      return result;
    }) as [[number, number], StreamReply];
    if (this.stopped) return;

    const [added, length] = counts;
    if (added < this.position) return this.recoverFromLoss();
    this.skipTo(added - length);
    const entries = reply?.[0]?.[1] ?? [];
    if (entries.length > 0) this.onEntries();
    for (const raw of entries) this.deliver(new Entry(raw));
  }

  /** Reports the entries that were trimmed before they were read. */
  private skipTo(trimmed: number): void {
    const missed = trimmed - this.position;
    if (missed <= 0) return;
    this.position = trimmed;
    this.context.inbox.report(
      new TransportError(
        `This instance fell behind the stream's trim, so its listeners outside groups missed ` +
          `${missed} events. Raise "maxLength", or use a group.`,
      ),
    );
  }

  /** The stream is not the one that was being read, so the position in it is counted anew. */
  private async recoverFromLoss(): Promise<void> {
    await this.locate(this.cursor, 0);
    this.context.inbox.report(
      new TransportError(
        'Redis has lost entries of the stream: it was deleted, or Redis restarted without them. ' +
          'Events that had not been delivered are gone. Check how Redis persists its data.',
      ),
    );
  }

  private async locate(id: string, age: number): Promise<void> {
    const [cursor, position] = await this.connection.run<[Buffer, number]>('position', [id, age]);
    this.cursor = cursor.toString();
    this.position = position;
  }

  private deliver(entry: Entry): void {
    const { inbox, commands } = this.context;
    this.cursor = entry.streamId;
    this.position++;
    if ((entry.recipient ?? BROADCAST) !== BROADCAST) return;
    if (entry.name !== undefined && !inbox.wants(entry.name)) return;
    try {
      const settled = inbox.broadcast({ ...entry.decode(), id: entry.id, attempt: 1 });
      this.running++;
      void settled.then(this.finished);
    } catch (error) {
      inbox.report(error, entry.label);
      this.context.background(bury(commands, BROADCAST, entry, { error, attempts: 1 }));
    }
  }

  private readonly finished = (): void => {
    this.running--;
    this.resume?.();
  };
}
