import type { LazyModuleLoader, ModulesContainer } from '@nestjs/core';
import { isModuleLoaded } from '../common/nest-internals.js';

/**
 * Tracks `LazyModuleLoader.load()` calls, so that `scan()` can wait for a module that `load()`
 * returned before the module was fully instantiated.
 */
export class LazyLoadTracker {
  private readonly running = new Set<Promise<unknown>>();
  /**
   * The `load()` calls that were running when another `load()` call returned a partly instantiated
   * module. Any of these calls may be the one that is still instantiating that module.
   */
  private readonly stillBuilding = new Set<Promise<unknown>>();

  constructor(loader: LazyModuleLoader, modules: ModulesContainer) {
    const { load } = loader;
    loader.load = async (...args) => {
      const loading = load.apply(loader, args);
      this.running.add(loading);
      const moduleRef = await loading.finally(() => {
        this.running.delete(loading);
        this.stillBuilding.delete(loading);
      });
      if (this.running.size > 0 && !isModuleLoaded(modules, moduleRef)) {
        for (const other of this.running) this.stillBuilding.add(other);
      }
      return moduleRef;
    };
  }

  /**
   * Resolves when every module that `load()` has returned is instantiated or has failed. Returns
   * `undefined` if there is nothing to wait for.
   */
  unfinished(): Promise<unknown> | undefined {
    return this.stillBuilding.size > 0 ? Promise.allSettled(this.stillBuilding) : undefined;
  }
}
