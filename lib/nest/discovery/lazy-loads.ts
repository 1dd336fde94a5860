import type { LazyModuleLoader, ModulesContainer } from '@nestjs/core';
import { isBuilt } from '../common/nest-internals.js';

/**
 * Tracks `LazyModuleLoader.load()` calls, so that `scan()` can wait for a module that `load()`
 * returned before the module was fully instantiated.
 */
export class LazyLoads {
  private readonly running = new Set<Promise<unknown>>();
  /**
   * The loads that may still be instantiating a module which another `load()` call has returned.
   */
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

  /**
   * Resolves when every module that `load()` has returned is instantiated or has failed. Returns
   * `undefined` if there is nothing to wait for.
   */
  unfinished(): Promise<unknown> | undefined {
    return this.overtaken.size > 0 ? Promise.allSettled(this.overtaken) : undefined;
  }
}
