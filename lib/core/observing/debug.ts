import type { Envelope, Name } from '../common/envelope.js';
import type { SubscriptionChange, TransactionAction, BusHooks, Observer } from './bus-hooks.js';
import { describeFailure } from '../support/describe-failure.js';
import { escapeText, quote } from '../support/text.js';

type DebugDetail =
  | { action: 'emit'; event: Envelope }
  | { action: SubscriptionChange; selector: Name; handler: string }
  | { action: TransactionAction; event: Envelope; selector: Name; handler: string };

export type DebugHook = (message: string, detail: DebugDetail) => unknown;

/**
 * Implements the `debug` option. Logs each emit, subscription and unsubscription. Also logs when a
 * transaction buffers an event (`hold`), delivers it on commit (`release`) or discards it on
 * rollback (`drop`).
 */
export function debugObserver(hooks: BusHooks, hook: DebugHook | true): Observer {
  const write = (message: string, detail: DebugDetail): void =>
    hooks.runGuarded(
      () => (hook === true ? hooks.log.debug(message) : hook(message, detail)),
      (error) => hooks.log.error(`The "debug" function failed: ${describeFailure(error)}`),
    );
  const changed = (action: SubscriptionChange, selector: Name, handler: string): void =>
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
