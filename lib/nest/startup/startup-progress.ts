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
  locationOf,
  type Wrapper,
  wrappersOf,
} from '../common/nest-internals.js';

/** A hook or a provider that Nest is waiting for. */
export interface StartupTask {
  readonly label: string;
  /**
   * Whether Nest is known to be waiting for this task itself, and not for one of the task's
   * dependencies. The result is valid only if no task has failed.
   */
  blocksStartup(): boolean;
}

/**
 * Tracks which hooks and factories startup is waiting for, and whether any has failed. Nest has no
 * API for either.
 */
export class StartupProgress {
  private phase: 'unobserved' | 'providers' | 'hooks' | 'failed' = 'unobserved';
  private readonly running = new Set<StartupTask>();
  /**
   * The providers that Nest has not begun to instantiate. Collected up front to leave out lazily
   * loaded modules, which may fail without failing the boot.
   */
  private readonly unseenProviders: Set<Wrapper>;
  private readonly undoInterceptions: (() => void)[] = [];

  constructor(
    private readonly modules: ModulesContainer,
    private readonly onChange: () => void,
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

  /**
   * Returns the unfinished tasks, or none if startup has failed. Call only when the event loop is
   * empty.
   */
  runningTasks(): StartupTask[] {
    if ([...this.unseenProviders].some(lacksDependency)) this.reset('failed');
    return [...this.running];
  }

  /** Starts tracking providers. Called while Nest is instantiating them. */
  observeProviders(): void {
    if (this.phase === 'unobserved') this.phase = 'providers';
    this.refresh();
  }

  /**
   * Tracks the providers that Nest has begun to instantiate since the last call. The outcome of a
   * provider that has already settled arrives a microtask later.
   */
  refresh(): void {
    if (this.phase !== 'providers') return;
    for (const wrapper of this.unseenProviders) {
      const outcome = loadOutcomeOf(wrapper);
      if (outcome === undefined) continue;
      this.unseenProviders.delete(wrapper);
      const task = {
        label: `the provider ${quote(nameOf(wrapper))}`,
        blocksStartup: () => !isLoaded(wrapper) && dependenciesOf(wrapper).every(isLoaded),
      };
      // Count a provider as running only if it is still loading. Nest does not wait for a scoped
      // provider, but its outcome is checked below because a missing dependency fails the boot.
      if (!isLoaded(wrapper)) this.begin(task);
      void outcome.then((error) => {
        if (error !== undefined && this.phase === 'providers') this.reset('failed');
        if (!this.isRunning(task)) return;
        this.end(task, false);
        // Nest instantiates a module's controllers only after its providers, so check again.
        if (!this.hasRunningTasks) void nextTurn().then(() => this.refresh());
      });
    }
  }

  /** Starts tracking init hooks. Called before the app's first hook runs. */
  observeHooks(): void {
    this.reset('hooks');
    for (const targets of hookTargetsOf(this.modules)) {
      for (const hook of INIT_HOOKS) this.observeHook(hook, targets);
    }
  }

  stop(): void {
    this.reset('unobserved');
  }

  /**
   * Wraps one lifecycle hook on every instance of a module, to track when each call ends. If any
   * instance cannot be wrapped (a proxy, for example), none of these calls is reported as blocking
   * startup: the unwrapped hook may have failed the boot while the others keep running.
   */
  private observeHook(hook: string, targets: ReadonlyMap<unknown, Wrapper>): void {
    let seesEveryFailure = true;
    for (const [instance, wrapper] of targets) {
      const task = { label: `${nameOf(wrapper)}.${hook}()`, blocksStartup: () => seesEveryFailure };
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
    return isAsync && this.phase === 'hooks' ? this.trackHook(this.begin(task), result) : result;
  }

  /**
   * Awaits a hook's promise and records the outcome. Nest gets the returned promise instead of the
   * hook's, because a second subscriber on the hook's promise would cut async stack traces.
   */
  private async trackHook(task: StartupTask, result: unknown): Promise<unknown> {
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
    this.onChange();
    return task;
  }

  private end(task: StartupTask, hasFailed: boolean): void {
    // Ignore a task left over from an earlier startup attempt.
    if (!this.running.delete(task)) return;
    if (hasFailed) this.reset('failed');
    else this.onChange();
  }

  private reset(phase: StartupProgress['phase']): void {
    this.phase = phase;
    this.running.clear();
    this.unseenProviders.clear();
    // Undo in reverse order, because an instance that two modules share is intercepted twice.
    for (const undo of this.undoInterceptions.splice(0).reverse()) undo();
    this.onChange();
  }
}

function nameOf(wrapper: Wrapper): string {
  return classOf(wrapper)?.name || locationOf(wrapper).name;
}

/** Whether an instance may have the hook. For a proxy, checks the class so that no trap runs. */
function mayHaveHook(instance: unknown, wrapper: Wrapper, hook: string): boolean {
  const holder: unknown = types.isProxy(instance) ? classOf(wrapper)?.prototype : instance;
  const property = findProperty(holder, hook);
  return typeof (property?.get ?? property?.value) === 'function';
}
