import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { BusDriver } from './bus-driver.js';
import { appProgram, busProgram, databaseProgram, type Program } from './generator.js';
import { OracleDriver } from './oracle-driver.js';

// For a longer run: CROSSING_SEED=7 CROSSING_RUNS=20000 npm run jest -- test/core/crossing
const seed = Number(process.env.CROSSING_SEED ?? 20_261);
const runs = Number(process.env.CROSSING_RUNS ?? 600);
const timeout = 30_000 + runs * 100;

// Programs may emit after close(), which logs an error.
beforeEach(() => void jest.spyOn(console, 'error').mockImplementation(() => {}));
afterEach(() => void jest.restoreAllMocks());

// The oracle is a reference implementation of the bus. Unhandled rejections need no assertion,
// because Jest fails the test on any.
async function agreesWithOracle(program: Program) {
  const bus = new BusDriver(program);
  const actual = await bus.play();
  expect(actual.unsettled).toEqual([]);
  expect(bus.violations).toEqual([]);
  expect(actual).toEqual(await new OracleDriver(program, bus.closedAt).play());
}

const check = (programs: fc.Arbitrary<Program>, numRuns: number) =>
  fc.assert(fc.asyncProperty(programs, agreesWithOracle), {
    seed,
    numRuns,
    includeErrorInReport: true,
  });

it(
  'a standalone bus matches the reference implementation for random feature combinations',
  () => check(busProgram, runs),
  timeout,
);

it(
  'a bus in a Nest app matches the reference implementation from startup to shutdown',
  () => check(appProgram, Math.ceil(runs / 4)),
  timeout,
);

it(
  'a bus with followTransactions() matches the reference implementation for random TypeORM transactions',
  () => check(databaseProgram, Math.ceil(runs / 4)),
  timeout,
);
