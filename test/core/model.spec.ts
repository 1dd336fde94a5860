import { EventEmitter, getEventListeners, setMaxListeners } from 'node:events';
import { afterEach, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { TypedEventBus } from 'nestjs-typed-events/core';

const SEED = 20_261;

afterEach(() => {
  jest.useRealTimers();
});

function naiveMatch([part, ...pattern]: string[], name: string[]) {
  if (part === undefined) return name.length === 0;
  if (part === '**') return [...name, ''].some((_, skip) => naiveMatch(pattern, name.slice(skip)));
  return (
    name.length > 0 && (part === '*' || part === name[0]) && naiveMatch(pattern, name.slice(1))
  );
}

const selects = (parts, name) => parts.some((part) => naiveMatch(part.split('.'), name.split('.')));

it('wildcard patterns match the same event names as a naive reference matcher', () => {
  const dotted = (...segments) =>
    fc
      .array(fc.constantFrom(...segments), { minLength: 1, maxLength: 7 })
      .map((list) => list.join('.'));
  const property = fc.property(
    dotted('a', 'b', '', '*', '**', '**'),
    dotted('a', 'a', 'b', '', '*'),
    (pattern, name) => {
      const bus = new TypedEventBus();
      bus.on(pattern, () => {});
      expect(bus.emit(name)).toBe(selects([pattern], name));
    },
  );
  fc.assert(property, { seed: SEED, numRuns: 5000 });
});

/** A minimal reference implementation of the bus, which the tests compare with the real bus. */
class Model {
  listeners = [];
  waits = [];

  on(parts, call, { priority, times, filter, signal }) {
    const entry = { parts, call, priority, times, filter };
    const remove = () => (this.listeners = this.listeners.filter((other) => other !== entry));
    if (!signal?.aborted) this.listeners.push(Object.assign(entry, { remove }));
    signal?.addEventListener('abort', remove);
    return remove;
  }

  emit(name, payload) {
    const listeners = this.listeners.filter(({ parts }) => selects(parts, name));
    const waits = this.waits.filter(({ parts }) => selects(parts, name));
    for (const wait of waits)
      if (!wait.match || wait.match.kind === payload.kind) wait.end(payload);
    for (const entry of listeners.sort((a, b) => b.priority - a.priority)) {
      if (entry.times === 0 || (entry.filter && !entry.filter(payload))) continue;
      if (--entry.times === 0) entry.remove();
      entry.call(payload);
    }
    return listeners.length + waits.length > 0;
  }

  waitFor(parts, { match, timeout, signal }) {
    return new Promise((resolve, reject) => {
      const finish = (settle) => (value) => {
        clearTimeout(timer);
        this.waits = this.waits.filter((other) => other !== wait);
        settle(value);
      };
      const wait = { parts, match, end: finish(resolve) };
      const timer = setTimeout(finish(reject), timeout, { name: 'WaitTimeoutError' });
      this.waits.push(wait);
      const abort = () => finish(reject)(signal.reason);
      if (signal?.aborted) abort();
      signal?.addEventListener('abort', abort);
    });
  }

  listenerCount(name) {
    return [...this.listeners, ...this.waits].filter(({ parts }) => selects(parts, name)).length;
  }
}

const NAMES = ['a', 'a.x', 'a.y', 'b.x'];
const selector = fc.array(fc.constantFrom(...NAMES, 'a.*', '*.x', 'a.**', '**'), {
  minLength: 1,
  maxLength: 3,
});
const kind = fc.constantFrom(0, 1);
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
const step = (type, fields) => fc.record({ type: fc.constant(type), ...fields });

const { action } = fc.letrec((tie) => ({
  action: fc.oneof(
    { maxDepth: 2 },
    {
      weight: 5,
      arbitrary: step('emit', { name: fc.constantFrom(...NAMES), kind, direct: fc.boolean() }),
    },
    {
      weight: 4,
      arbitrary: step('on', {
        selector,
        priority: fc.integer({ min: -1, max: 1 }),
        times: fc.constantFrom(1, 2, Infinity),
        kind: maybe(kind),
        signal: maybe(kind),
        nested: fc.array(tie('action'), { maxLength: 3 }),
      }),
    },
    {
      weight: 2,
      arbitrary: step('wait', {
        selector,
        kind: maybe(kind),
        signal: maybe(kind),
        timeout: fc.constantFrom(10, 30),
      }),
    },
    step('off', { index: fc.nat(10) }),
    step('abort', { signal: kind }),
    step('advance', {}),
  ),
}));

/** Runs the actions against a bus or the model, and returns the observable behaviour. */
async function play(bus, actions, emitDirectly) {
  const controllers = [new AbortController(), new AbortController()];
  const [trace, stops, waits] = [[], [], []];
  let budget = 60;
  // The model adds an abort listener per subscription, which would trigger Node's leak warning.
  setMaxListeners(0, ...controllers.map(({ signal }) => signal));

  function perform(action) {
    const signal = controllers[action.signal]?.signal;
    if (action.type === 'emit' && budget-- > 0) {
      const payload = { kind: action.kind, id: budget };
      if (action.direct) emitDirectly(action.name, payload);
      else trace.push(bus.emit(action.name, payload));
    } else if (action.type === 'on' && stops.length < 30) {
      const { priority, times } = action;
      const id = stops.length;
      const filter =
        action.kind === undefined ? undefined : (payload) => payload.kind === action.kind;
      const listener = (payload) => {
        trace.push(`${id} heard ${payload.id}`);
        action.nested.forEach(perform);
      };
      stops.push(bus.on(action.selector, listener, { priority, times, filter, signal }));
    } else if (action.type === 'wait' && waits.length < 30) {
      const match = action.kind === undefined ? undefined : { kind: action.kind };
      waits.push(
        bus
          .waitFor(action.selector, { match, signal, timeout: action.timeout })
          .catch((error) => error.name),
      );
    } else if (action.type === 'off') stops[action.index]?.();
    else if (action.type === 'abort') controllers[action.signal].abort();
    else if (action.type === 'advance') jest.advanceTimersByTime(10);
    trace.push(NAMES.map((name) => bus.listenerCount(name)).join());
  }

  actions.forEach(perform);
  stops.forEach((stop) => stop());
  const timersOfPendingWaits = jest.getTimerCount();
  jest.advanceTimersByTime(30);
  return { seen: { trace, timersOfPendingWaits, waits: await Promise.all(waits) }, controllers };
}

it.each([false, true])(
  'random on(), emit() and waitFor() sequences match the reference model without leaks (supplied emitter: %p)',
  async (supplied) => {
    jest.useFakeTimers();
    const property = fc.asyncProperty(
      fc.array(action, { maxLength: 30, size: 'max' }),
      async (actions) => {
        const model = new Model();
        // The bus receives emitter.emit() only for names that a listener or wait lists literally.
        const isListed = (name) =>
          [...model.listeners, ...model.waits].some(({ parts }) => parts.includes(name));
        const expected = await play(
          model,
          actions,
          (name, payload) => (!supplied || isListed(name)) && model.emit(name, payload),
        );

        const emitter = new EventEmitter();
        const onError = jest.fn();
        const bus = new TypedEventBus({ onError, emitter: supplied ? emitter : undefined });
        const actual = await play(bus, actions, (name, payload) =>
          (supplied ? emitter : bus).emit(name, payload),
        );

        expect(actual.seen).toEqual(expected.seen);
        const onSignals = actual.controllers.flatMap(({ signal }) =>
          getEventListeners(signal, 'abort'),
        );
        expect(onError.mock.calls).toEqual([]);
        expect(bus.eventNames()).toEqual([]);
        expect(emitter.eventNames()).toEqual([]);
        expect(onSignals).toEqual([]);
        expect(jest.getTimerCount()).toBe(0);
      },
    );
    await fc.assert(property, { seed: SEED, numRuns: 300 });
  },
);

// A second argument disables the fast path, so the same actions can run on both paths.
it('the optimized and the general implementation of emit() behave the same for any bus options', async () => {
  jest.useFakeTimers();
  const features = fc.subarray(['emitter', 'retain', 'schemas', 'around', 'debug']);

  async function playWith(enabled, actions, extra) {
    const seen = [];
    const note = (what) => (_, detail) => seen.push(`${what} ${detail.event?.name}`);
    const validate = (value) => ({ value: { ...value, id: `parsed ${value.id}` } });
    const emitter = new EventEmitter().on('a.y', ({ id }) => seen.push(`emitter ${id}`));
    const options = {
      emitter,
      retain: 'b.*',
      schemas: { 'a.x': { '~standard': { validate } } },
      around: (next, context) => (note('around')(next, context), next()),
      debug: note('debug'),
    };
    const bus = new TypedEventBus({
      onError: note('onError'),
      ...Object.fromEntries(enabled.map((name) => [name, options[name]])),
    });
    for (const name of NAMES) bus.on(name, ({ id }) => void seen.push(`plain ${id}`));
    bus.on('a', ({ kind }) => (kind ? Promise.reject() : JSON.parse('')));
    const emit = (name, payload) => TypedEventBus.prototype.emit.call(bus, name, payload, ...extra);
    const played = await play(Object.assign(bus, { emit }), actions, emit);
    await bus.idle();
    return { seen, played: played.seen };
  }

  const property = fc.asyncProperty(
    features,
    fc.array(action, { maxLength: 30, size: 'max' }),
    async (enabled, actions) =>
      expect(await playWith(enabled, actions, [])).toEqual(await playWith(enabled, actions, [0])),
  );
  await fc.assert(property, { seed: SEED, numRuns: 150 });
});

it('random concurrent and nested transactions deliver events as the reference model predicts', async () => {
  const { steps } = fc.letrec((tie) => ({
    steps: fc.array(
      fc.oneof(
        { maxDepth: 3 },
        fc.constantFrom('emit', 'publish', 'emitAsync', 'emitSerial'),
        fc.record({ steps: tie('steps'), fails: fc.boolean(), independent: fc.boolean() }),
      ),
      { maxLength: 4 },
    ),
  }));

  /**
   * Appends the expected listener calls to `seen`. `held` is the enclosing transaction's buffer.
   */
  function predict(steps, path, seen, held) {
    steps.forEach((step, index) => {
      const id = `${path}.${index}`;
      if (typeof step === 'string') {
        ((step.startsWith('emit') && step !== 'emit' ? undefined : held) ?? seen).push(
          `plain ${id}`,
        );
        return void (held ?? seen).push(`after ${id}`);
      }
      const own = [];
      predict(step.steps, id, seen, own);
      if (!step.fails) ((step.independent ? undefined : held) ?? seen).push(...own);
    });
    return seen;
  }

  async function perform(bus, steps, path) {
    for (const [index, step] of steps.entries()) {
      const id = `${path}.${index}`;
      const work = async () => {
        await perform(bus, step.steps, id);
        if (step.fails) throw new Error('rolled back');
      };
      // Published events arrive a tick after release, so their order is checked separately.
      if (typeof step === 'string') await bus[step]('a', id, step === 'publish');
      else await bus.transaction(work, { independent: step.independent }).catch(() => {});
    }
  }

  const property = fc.asyncProperty(fc.array(steps, { maxLength: 3 }), async (requests) => {
    const [bus, seen, published] = [new TypedEventBus(), [], new Set()];
    bus.on(
      'a',
      (id, isPublished) => void (seen.push(`plain ${id}`), isPublished && published.add(id)),
    );
    bus.on('a', (id) => void seen.push(`after ${id}`), { afterCommit: true });
    await Promise.all(requests.map((steps, request) => perform(bus, steps, request)));
    const lanes = (lines) =>
      [true, false].map((kind) =>
        lines.filter((line) => published.has(line.split(' ')[1]) === kind),
      );
    requests.forEach((steps, request) => {
      const own = seen.filter((line) => line.includes(` ${request}.`));
      expect(lanes(own)).toEqual(lanes(predict(steps, request, [], undefined)));
    });
    await bus.close();
  });
  await fc.assert(property, { seed: SEED, numRuns: 200 });
});
