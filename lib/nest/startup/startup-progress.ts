import { types } from 'node:util';
import type { ModulesContainer } from '@nestjs/core';
import { isObject, nextTurn, quote } from '../../core/shared.js';
import { findProperty, interceptOnce } from '../common/intercept-once.js';
import {
  classOf,
  dependenciesOf,
  enhancersOf,
  hookTargetsOf,
  INIT_HOOKS,
  isLoaded,
  lacksDependency,
  loadOutcomeOf,
  slotOf,
  type Wrapper,
  wrappersOf,
} from '../common/nest-internals.js';

/** A hook or a provider that Nest is waiting for. */
export interface StartupTask {
  readonly label: string;
  /** Whether startup is known to be waiting for this task itself, given that none has failed. */
  holdsStartup(): boolean;
}

/**
 * Learns what Nest tells nobody: which hooks and factories startup is waiting for, and whether one
 * of them has failed.
 */
export class StartupProgress {
  private phase: 'unobserved' | 'providers' | 'hooks' | 'failed' = 'unobserved';
  private readonly running = new Set<StartupTask>();
  /** Taken at once: a module that is loaded lazily may fail without failing the boot. */
  private readonly unseenProviders: Set<Wrapper>;
  private readonly undoInterceptions: (() => void)[] = [];

  constructor(
    private readonly modules: ModulesContainer,
    private readonly changed: () => void,
  ) {
    this.unseenProviders = new Set([...wrappersOf(modules), ...enhancersOf(modules)]);
  }

  get hasFailed(): boolean {
    return this.phase === 'failed';
  }

  get hasRunningTasks(): boolean {
    return this.running.size > 0;
  }

  isRunning(task: StartupTask): boolean {
    return this.running.has(task);
  }

  /** For when the process has run out of work. There are none once startup has failed. */
  runningTasks(): StartupTask[] {
    if ([...this.unseenProviders].some(lacksDependency)) this.reset('failed');
    return [...this.running];
  }

  /** While the app is being built. */
  observeProviders(): void {
    if (this.phase === 'unobserved') this.phase = 'providers';
    this.refresh();
  }

  /** Finds the providers that Nest has begun since. Their outcome is known a microtask later. */
  refresh(): void {
    if (this.phase !== 'providers') return;
    for (const wrapper of this.unseenProviders) {
      const outcome = loadOutcomeOf(wrapper);
      if (outcome === undefined) continue;
      this.unseenProviders.delete(wrapper);
      const task = {
        label: `the provider ${quote(nameOf(wrapper))}`,
        holdsStartup: () => !isLoaded(wrapper) && dependenciesOf(wrapper).every(isLoaded),
      };
      // A scoped provider is not waited for, but a missing dependency of it fails the boot.
      if (!isLoaded(wrapper)) this.begin(task);
      void outcome.then((error) => {
        if (error !== undefined && this.phase === 'providers') this.reset('failed');
        if (!this.isRunning(task)) return;
        this.end(task, false);
        // Nest begins a module's controllers only when its providers are done.
        if (!this.hasRunningTasks) void nextTurn().then(() => this.refresh());
      });
    }
  }

  /** Before the first hook of the app's own. */
  observeHooks(): void {
    this.reset('hooks');
    for (const targets of hookTargetsOf(this.modules)) {
      for (const hook of INIT_HOOKS) this.observeHook(hook, targets);
    }
  }

  stop(): void {
    this.reset('unobserved');
  }

  /** Nest runs these side by side, so one that fails unseen would leave the others running. */
  private observeHook(hook: string, targets: ReadonlyMap<unknown, Wrapper>): void {
    let seesEveryFailure = true;
    for (const [instance, wrapper] of targets) {
      const task = { label: `${nameOf(wrapper)}.${hook}()`, holdsStartup: () => seesEveryFailure };
      const undo = interceptOnce(instance, hook, (call) => this.run(task, call));
      if (undo !== undefined) this.undoInterceptions.push(undo);
      else if (mayHaveHook(instance, wrapper, hook)) seesEveryFailure = false;
    }
  }

  private run(task: StartupTask, call: () => unknown): unknown {
    let result: unknown;
    try {
      result = call();
    } catch (error) {
      this.reset('failed');
      throw error;
    }
    const isAsync = isObject(result) && typeof result.then === 'function';
    return isAsync && this.phase === 'hooks' ? this.follow(this.begin(task), result) : result;
  }

  /** Nest gets this promise in place of the hook's: a second subscriber would cut async stacks. */
  private async follow(task: StartupTask, result: unknown): Promise<unknown> {
    try {
      const value = await result;
      this.end(task, false);
      return value;
    } catch (error) {
      this.end(task, true);
      throw error;
    }
  }

  private begin(task: StartupTask): StartupTask {
    this.running.add(task);
    this.changed();
    return task;
  }

  private end(task: StartupTask, hasFailed: boolean): void {
    // A task of an earlier attempt says nothing of this one.
    if (!this.running.delete(task)) return;
    if (hasFailed) this.reset('failed');
    else this.changed();
  }

  private reset(phase: StartupProgress['phase']): void {
    this.phase = phase;
    this.running.clear();
    this.unseenProviders.clear();
    // An instance that two modules share is intercepted twice, so the later goes first.
    for (const undo of this.undoInterceptions.splice(0).reverse()) undo();
    this.changed();
  }
}

function nameOf(wrapper: Wrapper): string {
  return classOf(wrapper)?.name || slotOf(wrapper).name;
}

/** A proxy is not asked, so its class answers for it. */
function mayHaveHook(instance: unknown, wrapper: Wrapper, hook: string): boolean {
  const holder: unknown = types.isProxy(instance) ? classOf(wrapper)?.prototype : instance;
  const property = findProperty(holder, hook);
  return typeof (property?.get ?? property?.value) === 'function';
}
