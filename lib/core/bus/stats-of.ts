import { controlOf } from './bus-control.js';
import type { HandlerStats } from '../delivery/handler-stats.js';
import { InvalidArgumentError } from '../common/errors.js';
import { describeValue } from '../support/text.js';
import type { TypedEventBus } from './typed-event-bus.js';

/**
 * Returns a row for each handler, with its numbers of running calls, waiting events and failed
 * calls. The rows are computed on demand, so they add no cost to an emit.
 *
 * @example
 * statsOf(bus); // [{ handler: 'Mail.confirm', running: 2, waiting: 31, failed: 4 }]
 */
export function statsOf<Listen, Emit>(bus: TypedEventBus<Listen, Emit>): HandlerStats[] {
  const control = controlOf(bus);
  if (control !== undefined) return control.stats();
  throw new InvalidArgumentError(
    `statsOf() needs a real bus, but got ${describeValue(bus)}. Inject TypedEventBus, and in a test do not ` +
      'replace it with a mock.',
  );
}
