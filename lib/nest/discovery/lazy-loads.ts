import type { LazyModuleLoader, ModulesContainer } from '@nestjs/core';
import { isBuilt } from '../common/nest-internals.js';

/** Follows the app's lazy loads, so that a `scan()` after one that returned too soon can wait. */
export class LazyLoads {
  private readonly running = new Set<Promise<unknown>>();
  /** Those that are still at work on a module which another call has returned. */
  private readonly overtaken = new Set<Promise<unknown>>();

  constructor(loader: LazyModuleLoader, modules: ModulesContainer) {
    const { load } = loader;
    loader.load = async (...args) => {
      const loading = load.apply(loader, args);
      this.running.add(loading);
      const moduleRef = await loading.finally(() => {
        this.running.delete(loading);
        this.overtaken.delete(loading);
      });
      if (this.running.size > 0 && !isBuilt(modules, moduleRef)) {
        for (const other of this.running) this.overtaken.add(other);
      }
      return moduleRef;
    };
  }

  /** If there are any, resolves when the modules that `load()` has returned are built, or have failed. */
  unfinished(): Promise<unknown> | undefined {
    return this.overtaken.size > 0 ? Promise.allSettled(this.overtaken) : undefined;
  }
}
