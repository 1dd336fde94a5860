import fc from 'fast-check';

// Every duration is a multiple of 100 ms, and each step (fewer than 100) adds 1 ms. A timer
// therefore never coincides with a step, a case in which the docs leave the order open.

const oneOf = fc.constantFrom;
const maybe = <const Value>(...values: Value[]) => oneOf(undefined, undefined, ...values);
const list = <Item>(item: fc.Arbitrary<Item>, minLength: number, maxLength: number) =>
  fc.array(item, { minLength, maxLength, size: 'max' });

const debounce = oneOf(200, { wait: 200, maxWait: 300 }, { wait: 100, maxWait: Infinity });
const batch = fc.record({ size: oneOf(1, 2, 3), wait: oneOf(100, 400) });
const when = (error: Error) => error.name !== 'RangeError';
const retry = fc.record({ attempts: oneOf(1, 2, 3), delay: maybe(100, 200), when: maybe(when) });

export const hasQueue = (options) =>
  Boolean(options.concurrency ?? options.key ?? options.debounce ?? options.batch);

const listener = fc
  .record({
    window: fc.oneof(fc.constant({}), fc.record({ debounce }), fc.record({ batch })),
    concurrency: maybe(1, 2, 3),
    key: maybe(({ key }) => key),
    retry: fc.option(retry, { nil: undefined, freq: 2 }),
    timeout: maybe(200),
    maxQueued: maybe(0, 1, 2, 4),
  })
  .map(({ window, maxQueued, ...rest }): any => {
    const options = { ...window, ...rest };
    return hasQueue(options) ? { ...options, maxQueued } : options;
  });

const index = fc.nat(2);
const emit = fc.record({
  type: oneOf('emit', 'emitAsync'),
  key: oneOf('x', 'x', 1, '1'),
  /** The index of the open transaction in which the emit runs, if any. */
  within: maybe(0, 0, 1),
  /**
   * The duration and outcome of each attempt. 0 ms means synchronous. A batch uses the script of
   * the batch's first event.
   */
  script: list(
    fc.record({ ms: oneOf(0, 100, 300, 700), fails: maybe('Error', 'Error', 'RangeError') }),
    3,
    3,
  ),
});
const end = fc.record({ type: oneOf('end'), index, fails: oneOf(false, false, true) });
const step = fc.oneof(
  { weight: 16, arbitrary: emit },
  { weight: 7, arbitrary: fc.record({ type: oneOf('advance'), ms: oneOf(100, 100, 200, 600) }) },
  { weight: 2, arbitrary: fc.record({ type: oneOf('begin') }) },
  { weight: 2, arbitrary: end },
  { weight: 1, arbitrary: fc.record({ type: oneOf('off'), index }) },
);

export const flowProgram = fc
  .record({
    listeners: list(listener, 1, 3),
    steps: list(step, 1, 40),
    ending: oneOf('idle', 'idle', 'close'),
  })
  .map(({ steps, ...rest }) => {
    const commits = steps.flatMap(({ type }) =>
      type === 'begin' ? { type: 'end', index: 0 } : [],
    );
    // The oracle has no model of backpressure, which the load test covers.
    const mayBlock = rest.listeners.some(
      ({ batch, maxQueued }) => batch && maxQueued !== undefined,
    );
    const unblocked = steps.map((step) =>
      mayBlock && step.type === 'emitAsync' ? { ...step, type: 'emit' } : step,
    );
    return { ...rest, steps: [...unblocked, ...commits] as any[] };
  });

export type FlowProgram = typeof flowProgram extends fc.Arbitrary<infer Value> ? Value : never;
