import { runInNewContext } from 'node:vm';
import { expect, it } from '@jest/globals';
import { build } from 'esbuild';

it('bundles for the browser, and runs with none of Nest or Node', async () => {
  const { outputFiles, metafile } = await build({
    stdin: { contents: `export * from 'nestjs-typed-events/core';`, resolveDir: '.' },
    bundle: true,
    platform: 'browser',
    globalName: 'library',
    metafile: true,
    write: false,
  });
  const foreign = Object.keys(metafile.inputs).filter(
    (path) => !/^<stdin>|^dist\/esm\/core\/|node_modules\/(rxjs|tslib)\//.test(path),
  );
  expect(foreign).toEqual([]);

  const program = `(async () => {
    const bus = new library.TypedEventBus();
    const seen = [typeof process, typeof Buffer, typeof require];
    bus.on('a.*', async (n) => n + 1);
    bus.observe('b').subscribe((bytes) => seen.push(bytes[0]));
    seen.push(...(await bus.emitAsync('a.b', 1)));
    await bus.waitFor('b', { timeout: 1000, trigger: () => bus.publish('b', new Uint8Array([7])) });
    await bus.close();
    return seen.join();
  })()`;
  const result = await runInNewContext(outputFiles[0].text + program, {
    setTimeout,
    clearTimeout,
    console,
  });
  expect(result).toBe('undefined,undefined,undefined,2,7');

  const transaction = 'new library.TypedEventBus().transaction(() => {})';
  await expect(runInNewContext(outputFiles[0].text + transaction)).rejects.toThrow(
    'is not available here',
  );
});
