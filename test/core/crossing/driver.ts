import { turn } from '../../support/helpers.js';
import type { BeginStep, EmitStep, Listener, Program, Step } from './generator.js';
import { at, takeAt } from './pick.js';
import { TransactionPlayer } from './transaction-player.js';

interface Payload {
  id: number;
  kind: EmitStep['kind'];
  failsOnEmitter: boolean;
}

/** The maximum number of event loop turns that close() may take once nothing blocks shutdown. */
const TURNS_TO_CLOSE = 50;

const messagesOf = (error): string[] =>
  error.errors?.flatMap(messagesOf) ?? [error.name === 'Error' ? error.message : error.name];

/**
 * Runs a generated program against the bus or the oracle, and records the observable behaviour.
 * Pending callbacks are flushed between steps, so each effect belongs to exactly one step.
 */
export abstract class Driver {
  /** Ordered observations, keyed by "step, lane". Order is guaranteed only within a lane. */
  private readonly lanes: Record<string, string[]> = {};
  /** Observations whose order is not guaranteed. */
  private readonly facts: string[] = [];
  private readonly unsettled = new Set<string>();
  private readonly unsubscribers: (() => void)[] = [];
  private transactions: TransactionPlayer;
  protected readonly running: { payload: Payload; finish(): void }[] = [];
  protected now = 0;
  protected bus: any;
  protected emitter: any;
  protected dataSource: any;
  private listeners = 0;
  private events = 0;

  constructor(protected readonly program: Program) {}

  /** Makes `bus`, `emitter` and `dataSource`, calls `startup`, and then binds the handlers. */
  protected abstract start(handlers: any[], startup: () => Promise<void>): Promise<void>;
  protected abstract close(callers: ('bus' | 'app')[]): void;
  /** Flushes pending callbacks. */
  protected abstract settle(): Promise<unknown>;

  async play() {
    const { listeners, handlers = [], startup = [], steps } = this.program;
    await this.start(
      handlers.map((handler) => this.build(handler)),
      async () => {
        this.transactions = new TransactionPlayer(this.bus, this.dataSource);
        for (const listener of listeners) this.subscribe(listener, false);
        for (const step of startup) await this.take(step);
        await this.finishSerialEmits();
      },
    );
    await this.next();
    for (const step of steps) await this.take(step);
    while (this.transactions.areOpen) await this.take({ type: 'end', index: 0, fails: false });
    while (this.running.length > 0) await this.take({ type: 'finish', index: 0 });
    // Checked before the final close(), which could settle a hanging promise and hide the bug.
    const unsettled = await this.leftUnsettled();
    await this.take({ type: 'close', callers: ['app'] });
    unsettled.push(...(await this.leftUnsettled()));
    return { lanes: this.lanes, facts: this.facts.sort(), unsettled };
  }

  protected readonly onError = (error: unknown) => {
    for (const message of messagesOf(error)) this.facts.push(`onError gets: ${message}`);
  };

  /**
   * The listener to register directly on the supplied emitter, if the program has such a listener.
   */
  protected get emitterListener() {
    if (!this.program.emitter || !this.program.emitterListens) return undefined;
    return ({ id, kind, failsOnEmitter }: Payload) => {
      // The order relative to the bus's listeners is unspecified in three cases. On
      // emitter.emit(), the emitter decides the order.
      // emitSerial() cannot await the listeners of Node's EventEmitter.
      // An `around` hook can delay the bus's listeners, but not the emitter's listeners.
      const hasNoPlace =
        kind.startsWith('emitter.') ||
        this.program.around === 'calls next later' ||
        (kind === 'emitSerial' && this.program.emitter === 'EventEmitter');
      this.note(hasNoPlace ? 'emitter' : `event ${id}`, `emitter hears ${id}`);
      return failsOnEmitter ? Promise.reject(new Error(`emitter fails on ${id}`)) : undefined;
    };
  }

  protected mustSettle(label: string, promise: Promise<unknown>) {
    this.unsettled.add(label);
    void promise.finally(() => this.unsettled.delete(label));
  }

  private async leftUnsettled() {
    for (let turns = 0; this.unsettled.size > 0 && turns < TURNS_TO_CLOSE; turns++) await turn();
    return [...this.unsettled];
  }

  private note(lane: string, line: string) {
    (this.lanes[`step ${this.now}, ${lane}`] ??= []).push(line);
  }

  private async next() {
    await this.settle();
    this.now++;
  }

  private async take(step: Step) {
    if (step.type === 'on') this.subscribe(step.listener, step.bySignal);
    else if (step.type === 'off') at(this.unsubscribers, step.index)?.();
    else if (step.type === 'emit') this.transactions.within(step, () => this.emit(step));
    else if (step.type === 'finish') takeAt(this.running, step.index)?.finish();
    else if (step.type === 'begin') this.begin(step);
    else if (step.type === 'close') this.close(step.callers);
    else if (step.type === 'end') {
      await this.finishSerialEmits();
      this.transactions.end(step);
    }
    await this.next();
  }

  /** Finishes pending emitSerial() calls, which a transaction or a factory awaits before ending. */
  private async finishSerialEmits() {
    for (;;) {
      const index = this.running.findIndex(({ payload }) => payload.kind === 'emitSerial');
      if (index < 0) return;
      this.running.splice(index, 1)[0].finish();
      await this.next();
    }
  }

  private build({ selector, ending, filter, ...given }: Listener) {
    const name = `listener ${++this.listeners}`;
    const options: any = Object.fromEntries(Object.entries(given).filter(([, value]) => value));
    let asked = 0;
    if (filter) {
      options.filter = ({ id }: Payload) => {
        this.facts.push(`step ${this.now}: filter of ${name} is asked about ${id}`);
        if (filter === 'throws') throw new Error(`filter of ${name} fails on ${id}`);
        if (filter === 'passes every other time') return asked++ % 2 === 0;
        return filter === 'passes' || id % 2 === 0;
      };
    }
    const listener = (value) => {
      const payload: Payload = options.envelope ? value.payload : value;
      const line = `${name} hears ${payload.id}`;
      this.note(`event ${payload.id}`, line);
      const when = payload.kind === 'publish' ? 'published' : 'emitted';
      this.note(options.defer ? `${when}, deferred` : when, line);
      const end = () => {
        if (ending === 'returns' || ending === 'resolves') return name;
        throw new Error(`${name} fails on ${payload.id}`);
      };
      if (ending === 'returns' || ending === 'throws') return end();
      return new Promise<void>((finish) => this.running.push({ payload, finish })).then(end);
    };
    return { selector, listener, options };
  }

  private subscribe(spec: Listener, bySignal: boolean) {
    const { selector, listener, options } = this.build(spec);
    const controller = new AbortController();
    if (bySignal) options.signal = controller.signal;
    try {
      const unsubscribe = this.bus.on(selector, listener, options);
      this.unsubscribers.push(bySignal ? () => controller.abort() : unsubscribe);
    } catch (error) {
      this.facts.push(`step ${this.now}: on throws ${messagesOf(error)}`);
    }
  }

  private begin(step: BeginStep) {
    const label = `transaction of step ${this.now}`;
    this.transactions.within(step, () => this.watch(label, this.transactions.begin(step)));
  }

  private emit(step: EmitStep) {
    const { bus, emitter, program } = this;
    const { name } = step;
    const canAwait = program.emitter === 'EventEmitter2';
    let { kind } = step;
    if (kind === 'emitter.emitAsync' && !canAwait) kind = 'emitter.emit';
    if (kind === 'emitter.emit' && !program.emitter) kind = 'emit';
    // The bus does not handle rejections of the emitter's listeners during emitter.emit().
    const failsOnEmitter = canAwait && kind !== 'emitter.emit' && step.failsOnEmitter === true;
    const payload: Payload = { id: ++this.events, kind, failsOnEmitter };
    const label = `${kind} of ${payload.id}`;

    if (kind === 'emit') bus.emit(name, payload);
    else if (kind === 'emit, the long way') bus.emit(name, payload, 'more');
    else if (kind === 'emitter.emit') emitter.emit(name, payload);
    else if (kind === 'emitEach') this.stepThrough(label, bus.emitEach(name, payload), step);
    else if (kind !== 'emitter.emitAsync') this.watch(label, bus[kind](name, payload));
    else {
      // The emitter decides the shape of the results and which of two errors wins, so ignore both.
      const bothMayFail = failsOnEmitter && program.emitterListens;
      const simplify = (error) => Promise.reject(bothMayFail ? new Error('either side') : error);
      this.watch(
        label,
        emitter.emitAsync(name, payload).then(() => {}, simplify),
      );
    }
  }

  private stepThrough(label: string, results: Iterable<unknown>, { breakAfter }: EmitStep) {
    let count = 0;
    try {
      for (const result of results) {
        this.watch(`${label}, result ${++count}`, Promise.resolve(result));
        if (count === breakAfter) break;
      }
    } catch (error) {
      this.facts.push(`${label} throws: ${messagesOf(error)}`);
    }
  }

  private watch(label: string, promise: Promise<unknown>) {
    const record = (outcome: string) => this.facts.push(`step ${this.now}: ${label} ${outcome}`);
    const recorded = promise.then(
      (value) => record(`resolves: ${JSON.stringify(value)}`),
      (error) => record(`rejects: ${messagesOf(error).sort()}`),
    );
    this.mustSettle(label, recorded);
  }
}
