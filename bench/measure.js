import { Bench } from 'tinybench';

export const NAMES = Array.from(
  { length: 32 },
  (_, index) => `domain${index % 8}.event${index}`,
).map(
  // As a property key, a string becomes what a literal in a program is: flat and interned.
  (name) => Object.keys({ [name]: 0 })[0],
);

/** What listeners add to, and each case checks, so that no work can be optimised away. */
export const tally = { total: 0 };
export const payload = { amount: 1 };

/** `count` separately compiled copies of an expression. Closures of one function would count as one. */
export async function generated(expression, count) {
  const source = `export default (tally) => [${`${expression},`.repeat(count)}]`;
  return (await import(`data:text/javascript,${source}`)).default(tally);
}

/** The median ns per operation. One call of `batch` does `size`, each of which adds `adds`. */
export async function nanoseconds(batch, { size, adds, async = false }) {
  const bench = new Bench({
    time: 700,
    warmupTime: 300,
    iterations: 16,
    warmupIterations: 4,
    throws: true,
  });
  const afterEach = () => {
    if (tally.total !== size * adds)
      throw new Error(`Listeners added ${tally.total}, not ${size * adds}.`);
  };
  bench.add('case', batch, { async, beforeEach: () => void (tally.total = 0), afterEach });
  const [task] = await bench.run();
  return (task.result.latency.p50 * 1e6) / size;
}

/** Emits the names in rotation. */
export function timeEmits(emitter, adds) {
  const size = 8192;
  const batch = () => {
    for (let index = 0; index < size; index++) emitter.emit(NAMES[index & 31], payload);
  };
  return nanoseconds(batch, { size, adds });
}

/** Awaits `operation` for the names in rotation. */
export function timeAwaited(operation, adds) {
  const size = 1024;
  const batch = async () => {
    for (let index = 0; index < size; index++) await operation(NAMES[index & 31]);
  };
  return nanoseconds(batch, { size, adds, async: true });
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];
}
