// The time to load a library once, in a fresh process that has already loaded Nest, as an app has.
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

function contendersLoadedWith(load) {
  const measure = async (name) => {
    await load('@nestjs/common');
    await load('@nestjs/core');
    const started = performance.now();
    const library = await load(name);
    const elapsed = performance.now() - started;
    if (typeof library.OnEvent !== 'function') throw new Error(`${name} has no OnEvent.`);
    return elapsed;
  };
  return {
    ours: () => measure('nestjs-typed-events'),
    '@nestjs/event-emitter': () => measure('@nestjs/event-emitter'),
  };
}

export default {
  'loading with import (ms)': contendersLoadedWith((name) => import(name)),
  'loading with require (ms)': contendersLoadedWith(require),
};
