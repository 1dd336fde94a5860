import type { Envelope, Name } from '../common/envelope.js';
import type { Change, Holding, Hooks, Observer } from './bus-hooks.js';
import { describeFailure } from '../support/describe-failure.js';
import { escapeText, quote } from '../support/text.js';

type Detail =
  | { action: 'emit'; event: Envelope }
  | { action: Change; selector: Name; handler: string }
  | { action: Holding; event: Envelope; selector: Name; handler: string };

export type DebugHook = (message: string, detail: Detail) => unknown;

/** The `debug` option: a line for each emit, subscription and removal, and for what a transaction holds. */
export function debugObserver(hooks: Hooks, hook: DebugHook | true): Observer {
  const write = (message: string, detail: Detail): void =>
    hooks.shield(
      () => (hook === true ? hooks.log.debug(message) : hook(message, detail)),
      (error) => hooks.log.error(`The "debug" function failed: ${describeFailure(error)}`),
    );
  const changed = (action: Change, selector: Name, handler: string): void =>
    write(`${action} ${quote(selector)} (${escapeText(handler)})`, { action, selector, handler });
  return {
    emitted: (event) => write(`emit ${quote(event.name)}`, { action: 'emit', event }),
    changed,
    held(action, event) {
      const detail = { action, event, selector: event.name, handler: 'transaction()' };
      write(`${action} ${quote(event.name)}`, detail);
    },
  };
}
