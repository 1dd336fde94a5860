import { BusClosedError, InvalidArgumentError } from '../common/errors.js';
import type { FlowControlFactory } from '../flow/flow-control-factory.js';
import { checkFlow, usesFlow } from '../contracts/flow-settings.js';
import type { BusStatus } from '../contracts/bus-status.js';
import { check, checkOptions, FUNCTION } from '../common/option-rules.js';
import { parseSelector } from '../common/selector.js';
import { escapeText, quoteAll } from '../support/text.js';
import { DISPOSE, isObject } from '../support/values.js';
import type { TransportLink } from '../publishing/transport-link.js';
import type { Unsubscribe } from '../types/options.js';
import type { ListenerTable } from '../listeners/listener-table.js';
import { labelOf, type Listener, LISTENER_RULES, Subscription } from '../listeners/subscription.js';

/** The bus components that `on` and `once` use. */
interface ListenDependencies {
  readonly listeners: ListenerTable;
  readonly status: BusStatus;
  readonly flowControlFactory: FlowControlFactory;
  readonly link: TransportLink;
}

const NO_OPTIONS = {};
const { times: _times, ...ONCE_RULES } = LISTENER_RULES;

/** Implements `on` and `once`: validates the arguments and subscribes the listener. */
export function listen(
  { listeners: table, status, flowControlFactory, link }: ListenDependencies,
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
  if (usesFlow(settings))
    checkFlow(settings, `${method} for ${escapeText(labelOf(listener as Listener))}`);
  const subscription = new Subscription(
    parts,
    listener as Listener,
    settings,
    undefined,
    flowControlFactory.create(settings),
  );
  link.checkListener(subscription);
  subscribe(table, status, subscription);
  const unsubscribe = ((): void => table.remove(subscription)) as Unsubscribe;
  unsubscribe[DISPOSE] = unsubscribe;
  return unsubscribe;
}

export function subscribe(
  table: ListenerTable,
  status: BusStatus,
  subscription: Subscription,
): void {
  if (status.state === 'closed') {
    throw new BusClosedError(
      `Cannot listen to ${quoteAll(subscription.parts)}: the bus is closed. Create a new bus, or a new app.`,
    );
  }
  table.add(subscription);
}

/** Implements `off` and `removeListener`. */
export function unlisten(table: ListenerTable, selector: unknown, listener: unknown): void {
  const parts = parseSelector(selector);
  check(listener, FUNCTION, '"listener"');
  for (const part of parts) table.removeListener(part, listener as Listener);
}
