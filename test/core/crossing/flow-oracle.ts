import { type FlowProgram, hasQueue } from './flow-generator.js';
import { at, takeAt } from './pick.js';

/** A fraction of a millisecond, which orders a call after the currently running code. */
const MOMENT = 1e-4;

/** The observable behaviour: timestamped facts, and the order in which each key's calls began. */
export class Trace {
  readonly facts: string[] = [];
  readonly order: Record<string, string[]> = {};

  note(time: number, fact: string) {
    this.facts.push(`${String(Math.round(time)).padStart(6)} ms: ${fact}`);
  }

  began(listener: string, key: unknown, ids: string) {
    (this.order[`${listener}, key ${JSON.stringify(key)}`] ??= []).push(ids);
  }
}

/** Computes when one listener's calls run, without timers. Events must be added in time order. */
class Timetable {
  readonly calls: any[] = [];
  private readonly windows = new Map<unknown, { events: any[]; first: number; due: number }>();
  private readonly hadRoom = new Map<object, boolean>();
  readonly merges: boolean;
  isOn = true;

  constructor(
    private name: string,
    private options: any,
    private trace: Trace,
    private shutdown: number,
  ) {
    this.merges = Boolean(options.debounce ?? options.batch);
  }

  /** @param commit The same object for all the events that one commit releases. */
  take(event, now: number, isAwaited = false, commit?: object) {
    const { debounce, batch, maxQueued = Infinity } = this.options;
    const key = this.options.key?.(event);
    this.closeWindows(now);
    const countedWindows = [...this.windows]
      .filter(([key]) => debounce || this.nextFree(key) > now)
      .map(([, window]) => window);
    const queued = this.calls.filter(({ start, hasWaited }) => hasWaited && start > now);
    const waiting = [...countedWindows, ...queued].flatMap(({ events }) => events).length;
    if (commit && !this.hadRoom.has(commit)) this.hadRoom.set(commit, waiting < maxQueued);
    const isFull = waiting >= maxQueued && !this.hadRoom.get(commit);
    const needsRoom = debounce ? !this.windows.has(key) : this.nextFree(key) > now;
    if (isFull && needsRoom)
      return this.end({ events: [event], ended: now, error: 'BufferOverflowError' }, isAwaited);
    if (!this.merges) return this.call([event], key, now, isAwaited);
    const { wait, maxWait = 10 * wait } = batch ?? (debounce.wait ? debounce : { wait: debounce });
    const window = this.windows.get(key) ?? { events: [], first: now, due: now + wait };
    this.windows.set(key, window);
    window.events = batch ? [...window.events, event] : [event];
    if (window.events.length === batch?.size) window.due = now;
    // Unspecified in the docs: a new event does not restart a debounce wait that has expired while
    // a slow call was running.
    if (debounce && window.due > now) window.due = Math.min(now + wait, window.first + maxWait);
  }

  closeWindows(now: number) {
    for (const [key, window] of this.windows) {
      let due = Math.min(window.due, this.shutdown);
      // While all slots are busy, a window keeps collecting events unless the batch is full.
      if (window.events.length !== this.options.batch?.size)
        due = Math.max(due, this.nextFree(key));
      if (due > now) continue;
      this.windows.delete(key);
      this.call(window.events, key, due + MOMENT, false);
    }
  }

  /** The earliest time at which the key has a free concurrency slot. */
  private nextFree(key: unknown): number {
    if (!hasQueue(this.options)) return 0;
    const times = this.calls.filter((call) => call.key === key).map((call) => call.freed);
    return times.sort((a, b) => b - a)[(this.options.concurrency ?? 1) - 1] ?? 0;
  }

  private call(events: any[], key: unknown, due: number, isAwaited: boolean) {
    const { name, options, trace } = this;
    const { attempts = 1, delay = 1000, when } = options.retry ?? {};
    const isExclusive = hasQueue(options) && (options.key || (options.concurrency ?? 1) === 1);
    const ids = events.map(({ id }) => id).join('+');
    const start = Math.max(due, this.nextFree(key));
    const hasWaited = this.nextFree(key) > (this.merges ? due - MOMENT : due);
    trace.began(name, key, ids);
    // `ended` is when the call's outcome is known. `freed` is when the last running attempt
    // settles and releases the slot.
    for (let [attempt, now, freed] = [1, start, start]; ; attempt++) {
      const { ms, fails } = events[0].script[attempt - 1];
      const label = `${name} on ${ids}, attempt ${attempt}`;
      trace.note(
        now,
        `${label} starts in request ${options.batch ? undefined : events[0].request}`,
      );
      let [ended, error] = [now + ms, fails && `${fails} of ${label}`];
      if (options.retry && fails) ended += MOMENT;
      freed = Math.max(freed, ended);
      const isLate = ms > options.timeout;
      if (isLate) {
        if (fails) trace.note(ended, `onError for ${ids}: ${error}`);
        [ended, error] = [now + options.timeout, 'HandlerTimeoutError'];
        trace.note(ended, `${label} is aborted`);
      }
      if (!error || attempt === attempts || when?.({ name: isLate ? error : fails }) === false) {
        const call = { events, key, start, hasWaited, ended, freed, error, result: label };
        return this.end(call, isAwaited);
      }
      now = Math.max(ended, Math.min(ended + delay * 2 ** (attempt - 1), this.shutdown));
      if (isExclusive) now = Math.max(now, freed);
    }
  }

  private end(call, isAwaited: boolean) {
    const ids = call.events.map(({ id }) => id).join('+');
    if (call.error && !isAwaited) this.trace.note(call.ended, `onError for ${ids}: ${call.error}`);
    if (call.start !== undefined) this.calls.push(call);
    return call;
  }
}

/** What docs/guides/flow-control.md and docs/guides/retries.md promise for a program. */
export function predict({ listeners, steps, ending }: FlowProgram) {
  const trace = new Trace();
  const last = steps.reduce((sum, { ms = 0 }) => sum + ms + 1, 0);
  const shutdown = ending === 'close' ? last : Infinity;
  const all = listeners.map((options, n) => new Timetable(`L${n}`, options, trace, shutdown));
  const present = () => all.filter(({ isOn }) => isOn);
  const transactions: { request: number; held: (() => void)[] }[] = [];
  let now = 0;

  for (const [id, step] of steps.entries()) {
    const { request = id, held } = at(transactions, step.within) ?? {};
    const event = { id, request, ...step };
    const afterCommit = (release: () => void) => (held ? held.push(release) : release());
    if (step.type === 'begin') transactions.push({ request: id, held: [] });
    else if (step.type === 'off') at(all, step.index).isOn = false;
    else if (step.type === 'end') {
      for (const release of takeAt(transactions, step.index)?.held ?? [])
        if (!step.fails) release();
    } else if (step.type === 'emit') {
      afterCommit(() => present().forEach((each) => each.take(event, now, false, held)));
    } else if (step.type === 'emitAsync') {
      // emitAsync() calls listeners immediately, even in a transaction. Debounce and batch
      // listeners are the exception: they wait for the commit and are not awaited.
      const calls = [];
      for (const each of present()) {
        if (each.merges) afterCommit(() => each.isOn && each.take(event, now, false, held));
        else calls.push(each.take(event, now, true));
      }
      const errors = calls.flatMap(({ error }) => error ?? []).sort();
      const outcome = errors[0]
        ? `rejects: ${errors}`
        : `gets: ${calls.map(({ result }) => result)}`;
      trace.note(Math.max(now, ...calls.map(({ ended }) => ended)), `emit ${id} ${outcome}`);
    }
    now += (step.ms ?? 0) + 1;
  }
  for (const each of all) each.closeWindows(Infinity);
  const ends = all.flatMap(({ calls }) => calls.map(({ ended }) => ended));
  trace.note(Math.max(last, ...ends), `${ending} resolves`);
  return trace;
}
