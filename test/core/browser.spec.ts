import { runInNewContext } from 'node:vm';
import { describe, expect, it } from '@jest/globals';
import { build } from 'esbuild';

/** Bundles the core entry point into a script that defines the global `library`. */
async function bundleCore(names = '*') {
  const { outputFiles, metafile } = await build({
    stdin: { contents: `export ${names} from 'nestjs-typed-events/core';`, resolveDir: '.' },
    bundle: true,
    platform: 'browser',
    globalName: 'library',
    metafile: true,
    write: false,
  });
  return { script: outputFiles[0].text, inputPaths: Object.keys(metafile.inputs) };
}

describe('a browser bundle of nestjs-typed-events/core', () => {
  it('contains no dependency except rxjs and tslib', async () => {
    const { inputPaths } = await bundleCore();
    const allowed = /^<stdin>|^dist\/esm\/core\/|node_modules\/(rxjs|tslib)\//;
    expect(inputPaths.filter((path) => !allowed.test(path))).toEqual([]);
  });

  it('leaves out the bus when only waitForEvent is imported', async () => {
    const { script } = await bundleCore('{ waitForEvent }');
    expect(script).toContain('function waitForEvent');
    expect(script).not.toContain('TypedEventBus = class');
    expect((await bundleCore()).script).toContain('TypedEventBus = class');
  });

  it("delivers events without Node's globals", async () => {
    const { script } = await bundleCore();
    const program = `(async () => {
      const globals = { process: typeof process, Buffer: typeof Buffer, require: typeof require };
      const bus = new library.TypedEventBus();
      const observed = [];
      bus.on('a.*', async (n) => n + 1);
      bus.observe('b').subscribe((bytes) => observed.push(bytes[0]));
      const results = await bus.emitAsync('a.b', 1);
      await bus.waitFor('b', { timeout: 1000, trigger: () => bus.publish('b', new Uint8Array([7])) });
      await bus.close();
      return JSON.stringify({ globals, results, observed });
    })()`;
    const report = await runInNewContext(script + program, { setTimeout, clearTimeout, console });
    expect(JSON.parse(report)).toEqual({
      globals: { process: 'undefined', Buffer: 'undefined', require: 'undefined' },
      results: [2],
      observed: [7],
    });
  });

  it('rejects transaction() as unavailable', async () => {
    const { script } = await bundleCore();
    const program = 'new library.TypedEventBus().transaction(() => {})';
    await expect(runInNewContext(script + program)).rejects.toThrow('is not available here');
  });
});
