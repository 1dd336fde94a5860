import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { BusDriver } from './bus-driver.js';
import { appProgram, busProgram, databaseProgram, type Program } from './generator.js';
import { OracleDriver } from './oracle-driver.js';

// To look further: CROSSING_SEED=7 CROSSING_RUNS=20000 npm run jest -- test/core/crossing
const seed = Number(process.env.CROSSING_SEED ?? 20_261);
const runs = Number(process.env.CROSSING_RUNS ?? 600);
const timeout = 30_000 + runs * 100;

// An emit after the close draws a warning.
beforeEach(() => void jest.spyOn(console, 'error').mockImplementation(() => {}));
afterEach(() => void jest.restoreAllMocks());

// Jest fails a test in which a rejection goes unhandled, so that needs no assertion here.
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

it('agrees with the oracle wherever features meet', () => check(busProgram, runs), timeout);

it(
  'agrees with the oracle in an app, from its first factory to its close',
  () => check(appProgram, Math.ceil(runs / 4)),
  timeout,
);

it(
  'agrees with the oracle where it follows the transactions of TypeORM',
  () => check(databaseProgram, Math.ceil(runs / 4)),
  timeout,
);
