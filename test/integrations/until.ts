import { setTimeout as sleep } from 'node:timers/promises';

/** Polls for a state that no event announces. After 20 s it fails with the value that it last saw. */
export async function until(read: () => unknown, expected: unknown) {
  const deadline = Date.now() + 20_000;
  for (let actual = await read(); actual !== expected; actual = await read()) {
    if (Date.now() > deadline) throw new Error(`Waited for ${expected}, but last saw ${actual}.`);
    await sleep(5);
  }
}
