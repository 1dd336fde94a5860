import fc from 'fast-check';

// To cover another feature: add the option or step here, run the step in driver.ts, and add the
// expected behaviour to oracle.ts.

/** The type of what an arbitrary generates. */
type Generated<Source> = Source extends fc.Arbitrary<infer Value> ? Value : never;

const oneOf = <const Value>(...values: Value[]) => fc.constantFrom<Value>(...values);
const sometimes = <Value>(arbitrary: fc.Arbitrary<Value>) =>
  fc.oneof(
    { withCrossShrink: true },
    { weight: 2, arbitrary: fc.constant(undefined) },
    { weight: 1, arbitrary },
  );
const record = <Fields>(fields: { [Key in keyof Fields]: fc.Arbitrary<Fields[Key]> }) =>
  fc.record<Fields>(fields, { noNullPrototype: true });
const list = <Item>(item: fc.Arbitrary<Item>, maxLength: number) =>
  fc.array(item, { maxLength, size: 'max' });

/** An index into a list that exists when the step runs, such as the open transactions. */
const index = fc.nat(5);

const fullListener = record({
  selector: oneOf(['a'], ['a'], ['a', 'b'], ['*']),
  /** How the listener ends. An async listener stays pending until a `finish` step. */
  ending: oneOf('returns', 'returns', 'throws', 'resolves', 'rejects'),
  filter: sometimes(oneOf('passes', 'passes even events', 'passes every other time', 'throws')),
  priority: sometimes(oneOf(1, -1)),
  times: sometimes(oneOf(1, 2)),
  group: sometimes(oneOf('g', 'g', 'g', 'h')),
  defer: sometimes(oneOf(true)),
  afterCommit: sometimes(oneOf(true)),
  suppressErrors: sometimes(oneOf(true)),
  envelope: sometimes(oneOf(true)),
});

export type Listener = Pick<Generated<typeof fullListener>, 'selector' | 'ending'> &
  Partial<Generated<typeof fullListener>>;

const listener: fc.Arbitrary<Listener> = fc.oneof(
  { weight: 4, arbitrary: fullListener },
  // Favour two cases that are otherwise rare: a group with several afterCommit members, and an
  // event whose listeners have no options.
  fullListener.map((fields) => ({ ...fields, group: 'g' as const, afterCommit: true as const })),
  fullListener.map(({ selector, ending }) => ({ selector, ending })),
);

/** The index of the open transaction in which a step runs, or `undefined` for no transaction. */
const within = fc.option(index, { nil: undefined, freq: 4 });

/** Whether the step runs inside withoutTransaction(), and how the callback starts the step. */
const without = fc.oneof(
  { withCrossShrink: true },
  { weight: 4, arbitrary: fc.constant(undefined) },
  oneOf('at once', 'after an await', 'awaits a thenable', 'returns a thenable'),
);

const on = record({ type: oneOf('on'), listener, bySignal: fc.boolean() });
const off = record({ type: oneOf('off'), index });
const emit = record({
  type: oneOf('emit'),
  kind: oneOf(
    'emit',
    // A second argument disables the fast path of emit().
    'emit, the long way',
    'emitAsync',
    'emitSerial',
    'emitEach',
    'publish',
    'emitter.emit',
    'emitter.emitAsync',
  ),
  name: oneOf('a', 'a', 'a', 'b'),
  within,
  without,
  /** After how many results the loop over `emitEach` breaks. */
  breakAfter: oneOf(Infinity, 1, 2),
  /** Whether the listener that is registered directly on an EventEmitter2 rejects. */
  failsOnEmitter: sometimes(oneOf(true)),
});
const finish = record({ type: oneOf('finish'), index });
const begin = record({
  type: oneOf('begin'),
  within,
  without,
  /** The API that opens the transaction. Without a database, bus.transaction() is always used. */
  style: oneOf('bus', 'callback', 'runner'),
  /** Only for `bus.transaction`. */
  independent: oneOf(false, false, true),
  /** Whether the callback returns a lazy thenable, which starts on then() like a query builder. */
  isLazy: oneOf(false, false, true),
});
const end = record({ type: oneOf('end'), index, fails: oneOf(false, false, true) });
const close = record({
  type: oneOf('close'),
  callers: fc.array(oneOf('bus', 'app'), { minLength: 1, maxLength: 3 }),
});

const openStep = fc.oneof(
  { weight: 8, arbitrary: emit },
  { weight: 2, arbitrary: on },
  { weight: 2, arbitrary: off },
  { weight: 2, arbitrary: finish },
  { weight: 3, arbitrary: begin },
  { weight: 2, arbitrary: end },
);
const step = fc.oneof({ weight: 24, arbitrary: openStep }, close);

const common = {
  emitter: oneOf(undefined, undefined, 'EventEmitter', 'EventEmitter2'),
  emitterListens: fc.boolean(),
  around: sometimes(oneOf('returns the result', 'returns nothing', 'calls next later')),
  listeners: list(listener, 5),
  steps: list(step, 24),
};

/** A step in a provider factory. The app does not exist yet, so a close step calls bus.close(). */
const startupStep = fc.oneof({ weight: 16, arbitrary: openStep }, close);
const ofApp = { startup: list(startupStep, 10), handlers: list(listener, 4) };

/** A program for a standalone bus. */
export const busProgram = record(common);

/**
 * A program for a Nest app. A provider factory adds the `listeners` and runs the `startup` steps.
 */
export const appProgram = record({ ...common, ...ofApp });

const transactionStep = fc.oneof(
  { weight: 3, arbitrary: step },
  { weight: 1, arbitrary: begin },
  { weight: 1, arbitrary: end },
);
const withDatabase = { ...common, hasDatabase: oneOf(true), steps: list(transactionStep, 30) };

/** A program for a bus or an app that follows the transactions of a TypeORM data source. */
export const databaseProgram = fc.oneof(
  { weight: 4, arbitrary: record(withDatabase) },
  record({ ...withDatabase, ...ofApp }),
);

export type Program = Generated<typeof busProgram> &
  Partial<Generated<typeof appProgram>> & { hasDatabase?: boolean };
export type Step = Generated<typeof step>;
export type EmitStep = Generated<typeof emit>;
export type BeginStep = Generated<typeof begin>;
export type EndStep = Generated<typeof end>;
