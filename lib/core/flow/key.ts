import type { ControlledCall } from '../contracts/flow-control.js';
import { InvalidArgumentError } from '../common/errors.js';
import { escapeText, quote } from '../support/text.js';
import { isThenable, noop } from '../support/values.js';
import type { FlowSettings } from '../contracts/flow-settings.js';
import type { QueueKey } from '../queues/flow-controlled-call.js';

/**
 * Implements `key`: computes which queue or window an event belongs to. Keys come from payloads, so
 * error messages never include a key.
 */
export function keyOf(
  call: Pick<ControlledCall, 'event' | 'handler'>,
  settings: FlowSettings,
): QueueKey {
  if (settings.key === undefined) return undefined;
  const key = settings.key(...call.event.args);
  if (typeof key === 'string' || (typeof key === 'number' && !Number.isNaN(key))) return key;
  if (isThenable(key)) key.then(noop, noop);
  const kind = isThenable(key) ? 'a promise' : key === null || Number.isNaN(key) ? key : typeof key;
  throw new InvalidArgumentError(
    `The "key" of ${escapeText(call.handler)} gave ${String(kind)} for ${quote(call.event.name)}. ` +
      'It must return a string or a number, synchronously.',
  );
}
