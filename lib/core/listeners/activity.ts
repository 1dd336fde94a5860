import type { Name } from '../envelope.js';
import { WaitTimeoutError } from '../errors.js';
import { onAbort, onTimeout, type Schedule } from '../support/cancellation.js';
import { type Link, LinkedList, linkOf } from '../support/linked-list.js';
import { Switch } from '../support/switch.js';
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

/** Follows an activity while its bus shuts down. */
export interface Supervisor {
  began(work: Link<Work>): void;
  ended(work: Link<Work>): void;
  /** Runs something that may begin work, so that what it leads to can be told from other work. */
  trace<Result>(action: () => Result): Result;
}

/** The listeners that have returned a promise which has not settled. */
export class Activity {
  readonly supervised = new Switch();
  private supervisor: Supervisor | undefined = undefined;
  private readonly running = new LinkedList<Work>();
  private readonly waiters = new LinkedList<() => void>();

  supervise(supervisor: Supervisor | undefined): void {
    this.supervisor = supervisor;
    this.supervised.set(supervisor !== undefined);
  }

  trace<Result>(action: () => Result): Result {
    return this.supervisor === undefined ? action() : this.supervisor.trace(action);
  }

  list(): Link<Work>[] {
    const links: Link<Work>[] = [];
    for (let link = this.running.first; link !== undefined; link = link.next) links.push(link);
    return links;
  }

  begin(work: Work): Link<Work> {
    return this.resume(linkOf(work));
  }

  /** `begin`, with a link whose work has ended. */
  resume(work: Link<Work>): Link<Work> {
    this.running.append(work);
    this.supervisor?.began(work);
    return work;
  }

  /** May be called early, to stop waiting for work. Its failure is still reported. */
  end(work: Link<Work>): void {
    this.running.remove(work);
    this.supervisor?.ended(work);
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

  describe(): string {
    return describeCalls(this.running.toArray().flatMap(callsOf));
  }

  private wakeIfIdle(): void {
    if (this.running.size === 0) for (const wake of this.waiters.toArray()) wake();
  }
}

/** A line for each listener that a piece of work waits for. */
export function callsOf({ name, running }: Work): string[] {
  return [running].flat().map(({ handler }) => `${escapeText(handler)} on ${quote(name)}`);
}

export function describeCalls(calls: readonly string[]): string {
  const counts = new Map<string, number>();
  for (const call of calls) counts.set(call, (counts.get(call) ?? 0) + 1);
  return abridge(
    Array.from(counts, ([call, count]) => (count > 1 ? `${call} (${count} calls)` : call)),
  );
}
