import type { Engine } from '../engine.js';
import { InvalidArgumentError } from '../errors.js';
import { check, checkOptions, FUNCTION } from '../option-rules.js';
import { parseSelector } from '../selector.js';
import { quoteAll } from '../support/text.js';
import { DISPOSE, isObject } from '../support/values.js';
import type { Unsubscribe } from '../types/options.js';
import { type Listener, LISTENER_RULES, Subscription } from './subscription.js';

const NO_OPTIONS = {};
const { times: _times, ...ONCE_RULES } = LISTENER_RULES;

/** `on` and `once`: checks the arguments and subscribes. */
export function listen(
  engine: Engine,
  method: 'on()' | 'once()',
  selector: unknown,
  listener: unknown,
  options: object | undefined,
): Unsubscribe {
  const parts = parseSelector(selector);
  const once = method === 'once()';
  if (once && (listener === undefined || isObject(listener))) {
    throw new InvalidArgumentError(
      `once() needs a listener. To get a promise, use waitFor(${quoteAll(parts)}).`,
    );
  }
  check(listener, FUNCTION, '"listener"');
  checkOptions(options, once ? ONCE_RULES : LISTENER_RULES, method);
  const settings = once ? { ...options, times: 1 } : options ? { ...options } : NO_OPTIONS;
  const subscription = new Subscription(parts, listener as Listener, settings);
  engine.subscribe(subscription);
  const unsubscribe = ((): void => engine.listeners.remove(subscription)) as Unsubscribe;
  unsubscribe[DISPOSE] = unsubscribe;
  return unsubscribe;
}

/** `off` and `removeListener`. */
export function unlisten(engine: Engine, selector: unknown, listener: unknown): void {
  const parts = parseSelector(selector);
  check(listener, FUNCTION, '"listener"');
  for (const part of parts) engine.listeners.removeListener(part, listener as Listener);
}
