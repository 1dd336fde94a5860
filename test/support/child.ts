import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { afterEach } from '@jest/globals';

const running = new Set<ReturnType<typeof start>>();

afterEach(async () => {
  for (const child of running) child.process.kill('SIGKILL');
  await Promise.all([...running].map((child) => child.exited));
});

function start(command: string, args: string[], env: object) {
  const child = spawn(command, args, { env: { ...process.env, NO_COLOR: '1', ...env } });
  let output = '';
  const checks = new Set<() => void>();
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding('utf8').on('data', (text) => {
      output += text;
      checks.forEach((check) => check());
    });
  }
  const exited = new Promise<{ code: number | null; signal: string | null; output: string }>(
    (resolve) => child.on('close', (code, signal) => resolve({ code, signal, output })),
  );
  /** Resolves with the match once the process has printed it. Rejects if it exits first. */
  const printed = (pattern: RegExp) =>
    new Promise<RegExpMatchArray>((resolve, reject) => {
      const check = () => {
        const match = output.match(pattern);
        if (match && checks.delete(check)) resolve(match);
      };
      checks.add(check);
      check();
      exited.then(() => reject(new Error(`It exited without printing ${pattern}:\n${output}`)));
    });
  return { process: child, exited, printed };
}

/** Starts a program, which is killed at the end of the test if it still runs. */
export function run(command: string, args: string[], env = {}) {
  const child = start(command, args, env);
  running.add(child);
  child.exited.then(() => running.delete(child));
  return child;
}

/** Runs a script in Node. It imports the library by name, and so gets the build in dist. */
export function runScript(script: URL, args: string[] = [], env = {}) {
  return run(process.execPath, [fileURLToPath(script), ...args], env);
}
