import type { Name } from '../envelope.js';
import { WaitTimeoutError } from '../errors.js';
import { onAbort, onTimeout, type Schedule } from '../support/cancellation.js';
import { type Link, LinkedList, linkOf } from '../support/linked-list.js';
import { abridge, escapeText, quote } from '../support/text.js';

export interface Named {
  readonly handler: string;
}

/** Something under way for one event. */
export interface Work {
  readonly name: Name;
  /** The listener or listeners that it waits for. Only read for a message. */
  readonly running: Named | readonly Named[];
}

export interface IdleLimits {
  readonly timeout?: number | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly schedule?: Schedule;
}

/** The listeners that have returned a promise which has not settled. */
export class Activity {
  private readonly running = new LinkedList<Work>();
  private readonly waiters = new LinkedList<() => void>();

  get busy(): boolean {
    return this.running.size > 0;
  }

  begin(work: Work): Link<Work> {
    return this.resume(linkOf(work));
  }

  /** `begin`, with a link whose work has ended. */
  resume(work: Link<Work>): Link<Work> {
    return this.running.append(work);
  }

  end(work: Link<Work>): void {
    this.running.remove(work);
    if (this.waiters.size > 0) this.wakeIfIdle();
  }

  /** Resolves when nothing runs. */
  idle({ timeout = Infinity, signal, schedule }: IdleLimits): Promise<void> {
    const cleanups: (() => void)[] = [];
    return new Promise<void>((resolve, reject) => {
      signal?.throwIfAborted();
      const waiter = this.waiters.push(resolve);
      cleanups.push(() => this.waiters.remove(waiter));
      if (signal) cleanups.push(onAbort(signal, () => reject(signal.reason)));
      // The caller may be a listener in the middle of an emit, which has more listeners to start.
      void Promise.resolve().then(() => this.wakeIfIdle());
      if (timeout === Infinity) return;
      const expire = (): void =>
        reject(
          new WaitTimeoutError(
            `Timed out after ${timeout} ms waiting for the bus to be idle. ` +
              `Still running: ${this.describe()}.`,
          ),
        );
      cleanups.push(onTimeout(timeout, expire, schedule));
    }).finally(() => cleanups.forEach((cleanup) => cleanup()));
  }

  /** Stops waiting for what runs now. Its failures are still reported. */
  abandon(): void {
    while (this.running.size > 0) this.running.shift();
    this.wakeIfIdle();
  }

  describe(): string {
    const counts = new Map<string, number>();
    for (const { name, running } of this.running.toArray()) {
      for (const { handler } of [running].flat()) {
        const label = `${escapeText(handler)} on ${quote(name)}`;
        counts.set(label, (counts.get(label) ?? 0) + 1);
      }
    }
    return abridge(
      Array.from(counts, ([label, count]) => (count > 1 ? `${label} (${count} calls)` : label)),
    );
  }

  private wakeIfIdle(): void {
    if (!this.busy) for (const wake of this.waiters.toArray()) wake();
  }
}
