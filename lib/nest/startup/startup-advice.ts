import type { ModulesContainer } from '@nestjs/core';
import { NOT_INITIALISED } from '../../core/internal.js';
import { type CallSite, escapeText } from '../../core/shared.js';
import { type HookOrder, hookOrderOf, isRunningFactory } from '../common/nest-internals.js';

/** How far Nest's startup has come. */
export type StartupPhase = 'providers' | 'onModuleInit' | 'onApplicationBootstrap';

const IN_FACTORY =
  'A factory is still running. Nest runs no hook and no @OnEvent handler until every factory has returned, so a factory cannot ' +
  'await an event that one of those emits. Inject the emitting provider and call it, or move the ' +
  'wait to onApplicationBootstrap.';

const IN_BOOTSTRAP_HOOK =
  'Nest runs onApplicationBootstrap hooks in turn, so one cannot await an event that a later one ' +
  'emits. Emit the event in onModuleInit, or use @OnEvent instead of waiting.';

const OTHER_FIXES =
  'or move the wait to onApplicationBootstrap, or use @OnEvent instead of waiting. Only @OnEvent helps ' +
  'if the event is emitted in onApplicationBootstrap.';

const BEFORE_LATER_MODULES =
  'Nest runs the hooks of one module after another, so a hook cannot await an event that a ' +
  `later module's hook emits. Import the emitting module into the waiting one, ${OTHER_FIXES}`;

/**
 * Explains why a wait during startup may never end, and suggests fixes for the wait's call site.
 */
export function startupAdvice(
  modules: ModulesContainer,
  phase: StartupPhase,
  site: CallSite,
): string {
  if (phase === 'providers') return isRunningFactory(modules) ? IN_FACTORY : NOT_INITIALISED;
  if (phase === 'onApplicationBootstrap') return IN_BOOTSTRAP_HOOK;
  const order = hookOrderOf(modules, site.classNames);
  if (order === undefined) return BEFORE_LATER_MODULES;
  const causes = [
    order.laterSiblings.length > 0 && beforeSiblings(order),
    order.hasLaterModules &&
      (order.runsFirstAsGlobal ? inGlobalModule(order) : BEFORE_LATER_MODULES),
  ];
  return (
    causes.filter(Boolean).join(' ') ||
    'No other onModuleInit is left to run. Check that something emits this event during startup. If ' +
      'onApplicationBootstrap does, use @OnEvent instead of waiting.'
  );
}

function beforeSiblings({ provider, laterSiblings }: HookOrder): string {
  return (
    `Nest runs the onModuleInit of ${escapeText(laterSiblings.join(', '))} only after that of ` +
    `${escapeText(provider)}, although they are in one module. If the event comes from there, inject ` +
    `the emitting provider into ${escapeText(provider)}, ${OTHER_FIXES}`
  );
}

function inGlobalModule({ module }: HookOrder): string {
  return (
    `${escapeText(module)} is global, so Nest runs its hooks before those of other modules, even of ` +
    `modules that it imports. Make it non-global, ${OTHER_FIXES}`
  );
}
