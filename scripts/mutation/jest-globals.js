// What the tests use of @jest/globals, on Mocha, made of the packages that Jest itself is made of.
import { resolve } from 'node:path';
import { ModernFakeTimers } from '@jest/fake-timers';
import { bind as bindEach } from 'jest-each';
import { ModuleMocker } from 'jest-mock';

export { expect } from 'expect';

/** A mutant that makes a test hang costs this long. */
const TEST_TIMEOUT = 2500;

/** What the spec file that is being loaded has declared at its top level. */
let declarations;

export function beginFile() {
  declarations = [];
}

/** Gives the file a suite of its own, or its hooks would run around the tests of every file. */
export function endFile(name) {
  const ofFile = declarations;
  declarations = undefined;
  globalThis.describe(name, function () {
    this.timeout(TEST_TIMEOUT);
    for (const declare of ofFile) declare();
    // Stryker looks at this file to tell whether a test has changed since the last run.
    this.eachTest((test) => (test.file = resolve(name)));
  });
}

function declaring(call) {
  const declare = (...args) =>
    declarations ? declarations.push(() => call(...args)) : call(...args);
  return Object.assign(declare, { each: bindEach(declare, false) });
}

/** Stryker selects tests by title, so each is numbered by how often it has been used. */
const titles = new Map();
let runningTest;

export const it = declaring((title, test, timeout) => {
  titles.set(title, (titles.get(title) ?? 0) + 1);
  globalThis.it(`${title} (${titles.get(title)})`, function () {
    runningTest = this.test;
    this.timeout(timeout ?? TEST_TIMEOUT);
    return test();
  });
});

/** Stands in for that of test/support/child.ts. No mutant is active in another process. */
export const runScript = () => runningTest.skip();

export const describe = declaring((title, suite) => globalThis.describe(title, () => void suite()));
describe.skip = declaring(() => {});
export const beforeEach = declaring((hook) => globalThis.beforeEach(() => hook()));
export const afterEach = declaring((hook) => globalThis.afterEach(() => hook()));

const mocker = new ModuleMocker(globalThis);
const timers = new ModernFakeTimers({ global: globalThis, config: { fakeTimers: {} } });

export const jest = {
  fn: mocker.fn.bind(mocker),
  spyOn: mocker.spyOn.bind(mocker),
  restoreAllMocks: mocker.restoreAllMocks.bind(mocker),
  useFakeTimers: timers.useFakeTimers.bind(timers),
  useRealTimers: timers.useRealTimers.bind(timers),
  advanceTimersByTime: timers.advanceTimersByTime.bind(timers),
  advanceTimersByTimeAsync: timers.advanceTimersByTimeAsync.bind(timers),
  getTimerCount: timers.getTimerCount.bind(timers),
};
