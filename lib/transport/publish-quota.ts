import { BufferOverflowError } from '../core/index.js';
import { quote } from '../core/shared.js';

const MAX_EVENTS = 100_000;
const MAX_BYTES = 256 * 1024 * 1024;

/** Bounds the events that have been published but that the server has not yet stored. */
export class PublishQuota {
  private events = 0;
  private bytes = 0;

  /** @param server The server's name, for the error message. */
  constructor(private readonly server: string) {}

  get isInUse(): boolean {
    return this.events > 0;
  }

  /** Counts one more waiting event, or throws if the bound has been reached. */
  take(name: string, size: number): void {
    if (this.events >= MAX_EVENTS || this.bytes >= MAX_BYTES) {
      throw new BufferOverflowError(
        `Cannot publish ${quote(name)}: ${this.events} events (${this.bytes} bytes) are already ` +
          `waiting for ${this.server}. Await publish() before publishing more.`,
      );
    }
    this.events++;
    this.bytes += size;
  }

  giveBack(size: number): void {
    this.events--;
    this.bytes -= size;
  }
}
