import { BufferOverflowError } from '../core/index.js';
import { quote } from '../core/shared.js';
import type { Connection } from './connection.js';
import { encode } from './format.js';
import type { Settings } from './options.js';

/** The bounds on what has been published and not yet stored. */
const MAX_EVENTS = 100_000;
const MAX_BYTES = 256 * 1024 * 1024;

/** Small enough that Redis works on one batch while the next is being written. */
const BATCH_EVENTS = 128;
const BATCH_BYTES = 1024 * 1024;

interface Letter {
  readonly name: string;
  readonly fields: (string | Buffer)[];
  readonly size: number;
  resolve(): void;
  reject(error: unknown): void;
}

/** Sends published events in order, those of one tick in few round trips. */
export class StreamWriter {
  private queue: Letter[] = [];
  private flushing = false;
  private events = 0;
  private bytes = 0;
  private onEmpty: (() => void) | undefined;

  /** @param prepare Resolves when events may be sent, and rejects in bounded time if not. */
  constructor(
    private readonly connection: Connection,
    private readonly settings: Settings,
    private readonly prepare: () => Promise<void>,
  ) {}

  add(name: string, args: readonly unknown[]): Promise<void> {
    const { fields, size } = encode(name, args, this.settings.maxEventSize);
    if (this.events >= MAX_EVENTS || this.bytes >= MAX_BYTES) {
      throw new BufferOverflowError(
        `Cannot publish ${quote(name)}: ${this.events} events (${this.bytes} bytes) are already ` +
          'waiting for Redis. Await publish() before publishing more.',
      );
    }
    this.events++;
    this.bytes += size;
    if (!this.flushing) process.nextTick(() => void this.flush());
    this.flushing = true;
    return new Promise((resolve, reject) =>
      this.queue.push({ name, fields, size, resolve, reject }),
    );
  }

  /** Resolves when every event has been stored or refused. */
  async drained(): Promise<void> {
    if (this.events > 0) await new Promise<void>((resolve) => (this.onEmpty = resolve));
  }

  private async flush(): Promise<void> {
    const failure = await this.prepare().catch((error: unknown) => error);
    const letters = this.queue;
    this.queue = [];
    this.flushing = false;
    if (failure !== undefined) return letters.forEach((letter) => this.settle(letter, failure));
    let batch: Letter[] = [];
    let bytes = 0;
    for (const letter of letters) {
      batch.push(letter);
      bytes += letter.size;
      if (batch.length < BATCH_EVENTS && bytes < BATCH_BYTES) continue;
      void this.send(batch);
      batch = [];
      bytes = 0;
    }
    if (batch.length > 0) void this.send(batch);
  }

  private async send(letters: readonly Letter[]): Promise<void> {
    const { connection } = this;
    const fields: (string | Buffer)[] = [];
    for (const letter of letters) fields.push(...letter.fields);
    try {
      await connection.run('add', fields);
      for (const letter of letters) this.settle(letter, undefined);
    } catch (error) {
      const doubt =
        (error as Error).name === 'ReplyError' ? '' : 'It may have been stored all the same.';
      for (const letter of letters) {
        this.settle(
          letter,
          connection.failure(`Cannot publish ${quote(letter.name)} to`, error, doubt),
        );
      }
    }
  }

  private settle(letter: Letter, failure: unknown): void {
    this.bytes -= letter.size;
    if (failure === undefined) letter.resolve();
    else letter.reject(failure);
    if (--this.events === 0) this.onEmpty?.();
  }
}
