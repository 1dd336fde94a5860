import type { Program } from './generator.js';
import { OracleTransactions } from './oracle-transactions.js';

interface Subscription {
  selector: string[];
  listener: (value: unknown) => unknown;
  options: any;
  order: number;
  timesLeft: number;
  lastTurn: number;
}

interface Emit {
  name: string;
  payload: unknown;
  /** The afterCommit calls that wait for the commit. Unused for an emit outside a transaction. */
  held: (() => void)[];
  isReleased: boolean;
  /** The result or error of each filter that has already run. */
  answers: Map<Subscription, boolean | Error>;
  servedGroups: Set<string>;
  /** The priority of the listener at which an error or a `break` stopped the emit. */
  endedAt: number;
}

const SKIPPED = Symbol('skipped');

const priorityOf = ({ options }: Subscription) => options.priority ?? 0;
const byCallingOrder = (a, b) => priorityOf(b) - priorityOf(a) || a.order - b.order;
const closedError = () => Object.assign(new Error(), { name: 'BusClosedError' });

/** A minimal reference implementation of the documented behaviour, with the methods of a bus. */
export class Oracle {
  readonly transactions = new OracleTransactions();
  private present: Subscription[] = [];
  private clock = 0;
  private isClosed = false;
  /** Events emitted during startup, buffered until the @OnEvent handlers are bound. */
  private startup: Emit[] | undefined;

  constructor(
    private readonly program: Program,
    private readonly onError: (error: unknown) => void,
    private readonly emitterListener: ((payload: unknown) => unknown) | undefined,
  ) {
    if (program.handlers) this.startup = [];
  }

  on(selector, listener, options) {
    if (this.isClosed) throw closedError();
    const [order, timesLeft] = [++this.clock, options.times ?? Infinity];
    const subscription = { selector, listener, options, order, timesLeft, lastTurn: 0 };
    this.present.push(subscription);
    options.signal?.addEventListener('abort', () => this.remove(subscription));
    return () => this.remove(subscription);
  }

  emit(name, payload) {
    this.transactions.afterCommit(() => this.emitNow(name, payload));
  }

  async publish(name, payload) {
    if (this.isClosed) throw closedError();
    this.transactions.afterCommit(() => {
      if (this.isClosed) this.onError(closedError());
      else queueMicrotask(() => this.emitNow(name, payload));
    });
  }

  emitAsync(name, payload) {
    return this.all([...this.startAll(name, payload), this.tellEmitter(payload)]);
  }

  async emitSerial(name, payload) {
    const emit = this.begin(name, payload);
    const results = [];
    // emitSerial() can await only EventEmitter2 listeners. Other emitters get the event at once.
    const isInTurn = this.program.emitter === 'EventEmitter2';
    if (!isInTurn) this.emitterListener?.(payload);
    for (const subscription of this.choose(emit)) {
      try {
        results.push(await this.takeTurn(subscription, emit));
      } catch (error) {
        emit.endedAt = priorityOf(subscription);
        throw error;
      }
    }
    if (isInTurn) await this.tellEmitter(payload);
    return results.filter((result) => result !== SKIPPED);
  }

  *emitEach(name, payload) {
    const emit = this.begin(name, payload);
    const chosen = this.choose(emit);
    this.tellEmitter(payload).catch(this.onError);
    for (const subscription of chosen) {
      emit.endedAt = priorityOf(subscription);
      const result = this.takeTurn(subscription, emit);
      if (result === SKIPPED) continue;
      let isSteppedPast = false;
      if (result instanceof Promise) result.catch((error) => isSteppedPast && this.onError(error));
      yield result;
      isSteppedPast = true;
    }
    emit.endedAt = -Infinity;
  }

  /** A model of the supplied emitter, for steps that emit directly on the emitter. */
  readonly emitter = {
    emit: (name, payload) => {
      this.emitterListener?.(payload);
      const isListed = this.present.some(({ selector }) => selector.includes(name));
      if (!isListed && this.program.emitter === 'EventEmitter') return;
      for (const result of this.startAll(name, payload)) result.catch(this.onError);
    },
    emitAsync: (name, payload) => {
      const own = this.tellEmitter(payload);
      const ofBus = this.all(this.startAll(name, payload));
      if (this.emitterListener) ofBus.catch(this.onError);
      return Promise.all([own, ofBus]);
    },
  };

  transaction(work, options) {
    return this.transactions.run(work, options);
  }

  withoutTransaction(work) {
    return this.transactions.runOutside(work);
  }

  /** Binds the handlers and replays the buffered startup events. Reopens a closed bus. */
  bind(handlers) {
    const missed = this.isClosed ? [] : this.startup;
    this.isClosed = false;
    const firstOrder = this.clock + 1;
    for (const { selector, listener, options } of handlers) this.on(selector, listener, options);
    this.startup = undefined;
    for (const emit of missed) {
      const isOwed = (subscription: Subscription) =>
        subscription.order >= firstOrder &&
        priorityOf(subscription) > emit.endedAt &&
        !emit.servedGroups.has(subscription.options.group);
      for (const handler of this.choose(emit, this.route(emit).filter(isOwed))) {
        this.unawaited(() => this.takeTurn(handler, emit));
      }
    }
  }

  /**
   * Called by the driver when the real bus has closed, because the oracle does not predict when.
   */
  closed() {
    this.isClosed = true;
    this.present = [];
  }

  private emitNow(name, payload) {
    const results = [...this.startAll(name, payload), this.tellEmitter(payload)];
    for (const result of results) result.catch(this.onError);
  }

  private startAll(name, payload) {
    const emit = this.begin(name, payload);
    return this.choose(emit).map(async (subscription) => this.takeTurn(subscription, emit));
  }

  private async all(calls: Promise<unknown>[]) {
    const outcomes: any[] = await Promise.allSettled(calls);
    const errors = outcomes.flatMap(({ reason }) => reason ?? []);
    if (errors.length > 0) throw errors.length > 1 ? new AggregateError(errors) : errors[0];
    return outcomes.map(({ value }) => value).filter((value) => value !== SKIPPED);
  }

  private async tellEmitter(payload) {
    const result = this.emitterListener?.(payload);
    if (result) await result;
    return SKIPPED;
  }

  private begin(name, payload) {
    const emit: Emit = {
      name,
      payload,
      held: [],
      isReleased: false,
      answers: new Map(),
      servedGroups: new Set(),
      endedAt: -Infinity,
    };
    this.transactions.afterCommit(() => {
      emit.isReleased = true;
      emit.held.forEach((release) => release());
    });
    this.startup?.push(emit);
    return emit;
  }

  // Choosing the listeners

  private route({ name }: Emit) {
    return this.present
      .filter(({ selector }) => selector.includes(name) || selector.includes('*'))
      .sort(byCallingOrder);
  }

  private choose(emit: Emit, route = this.route(emit)) {
    const groups = new Set(route.flatMap(({ options }) => options.group ?? []));
    const members = [...groups].map((group) => this.pick(group, route, emit));
    return route.filter((entry) => !entry.options.group || members.includes(entry));
  }

  private pick(group: string, route: Subscription[], emit: Emit) {
    const member = route
      .filter((entry) => entry.options.group === group && !emit.answers.has(entry))
      .sort((a, b) => a.lastTurn - b.lastTurn)
      // A member whose filter throws is still chosen. The error surfaces at that member's turn.
      .find((entry) => this.ask(entry, emit) !== false);
    if (member) {
      member.lastTurn = ++this.clock;
      emit.servedGroups.add(group);
    }
    return member;
  }

  private ask(subscription: Subscription, emit: Emit) {
    if (!emit.answers.has(subscription)) {
      try {
        emit.answers.set(subscription, subscription.options.filter?.(emit.payload) ?? true);
      } catch (error) {
        emit.answers.set(subscription, error);
      }
    }
    return emit.answers.get(subscription);
  }

  // Deciding whether a chosen listener runs now, after the commit, or not at all

  private takeTurn(subscription: Subscription, emit: Emit) {
    // A group member whose filter threw is never replaced, or the error would be lost.
    const hasFailed = emit.answers.get(subscription) instanceof Error;
    if (subscription.options.afterCommit && !emit.isReleased) {
      emit.held.push(() => {
        const stays = hasFailed || this.present.includes(subscription);
        const recipient = stays ? subscription : this.standInFor(subscription, emit);
        if (recipient) this.unawaited(() => this.call(recipient, emit));
      });
      return SKIPPED;
    }
    // Unsubscribing does not change an emit that has begun, but `times` is never exceeded.
    if (hasFailed || subscription.timesLeft > 0) return this.call(subscription, emit);
    const standIn = this.standInFor(subscription, emit);
    return standIn ? this.takeTurn(standIn, emit) : SKIPPED;
  }

  private standInFor({ options: { group } }: Subscription, emit: Emit) {
    return group ? this.pick(group, this.route(emit), emit) : undefined;
  }

  // Calling the listeners

  private call(subscription: Subscription, emit: Emit) {
    const { listener, options } = subscription;
    const fail = (error: unknown) => {
      if (!options.suppressErrors) throw error;
      this.onError(error);
    };
    const next = () => listener(options.envelope ? { payload: emit.payload } : emit.payload);
    const isLate = this.program.around === 'calls next later';
    const run = isLate ? () => queueMicrotask(() => this.unawaited(next)) : next;
    try {
      const answer = this.ask(subscription, emit);
      if (answer instanceof Error) throw answer;
      if (!answer) return SKIPPED;
      if (--subscription.timesLeft === 0) this.remove(subscription);
      const result = options.defer ? Promise.resolve().then(run) : run();
      return result instanceof Promise ? result.catch(fail) : result;
    } catch (error) {
      return fail(error);
    }
  }

  private unawaited(call: () => unknown) {
    new Promise((resolve) => resolve(call())).catch(this.onError);
  }

  private remove(subscription: Subscription) {
    this.present = this.present.filter((other) => other !== subscription);
  }
}
