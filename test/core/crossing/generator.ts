import fc from 'fast-check';

// To cross one more feature: add its option or step here, play it in the driver, and give the
// oracle its rule.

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

/** Picks among the things that exist when the step is played, such as the open transactions. */
const index = fc.nat(5);

const fullListener = record({
  selector: oneOf(['a'], ['a'], ['a', 'b'], ['*']),
  /** One that resolves or rejects does so at a `finish` step. */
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
  // Chance alone would seldom give several held members of a group, or a name with no options.
  fullListener.map((fields) => ({ ...fields, group: 'g' as const, afterCommit: true as const })),
  fullListener.map(({ selector, ending }) => ({ selector, ending })),
);

/** Which open transaction a step is taken in. `undefined` is outside all. */
const within = fc.option(index, { nil: undefined, freq: 4 });

/** Whether the step is then wrapped in `withoutTransaction`, and how its work gets to the step. */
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
    // A second argument keeps an emit from the short way.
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
  /** Whether the own listener of an EventEmitter2 rejects. */
  failsOnEmitter: sometimes(oneOf(true)),
});
const finish = record({ type: oneOf('finish'), index });
const begin = record({
  type: oneOf('begin'),
  within,
  without,
  /** With no database, every one is the bus's. */
  style: oneOf('bus', 'callback', 'runner'),
  /** Only for `bus.transaction`. */
  independent: oneOf(false, false, true),
  /** Whether its work is a thenable that starts only at its `then`, as a query builder does. */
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

/** A factory has no app yet, so its closes are all the bus's. */
const startupStep = fc.oneof({ weight: 16, arbitrary: openStep }, close);
const ofApp = { startup: list(startupStep, 10), handlers: list(listener, 4) };

/** A program for a bus on its own. */
export const busProgram = record(common);

/** A program for an app. A provider's factory adds its `listeners` and plays its `startup`. */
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
