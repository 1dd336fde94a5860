import { afterEach, beforeEach, jest } from '@jest/globals';

/** For each test of a file, what a bus without an app writes to the console. */
export function keptConsole() {
  const logs = { warn: [] as string[], error: [] as string[] };
  beforeEach(() => {
    for (const level of ['warn', 'error'] as const) {
      logs[level] = [];
      jest.spyOn(console, level).mockImplementation((line) => void logs[level].push(line));
    }
  });
  afterEach(() => void jest.restoreAllMocks());
  return logs;
}
