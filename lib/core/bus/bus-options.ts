import type { DebugHook } from '../observing/debug.js';
import type { Envelope, Name } from '../common/envelope.js';
import type { Around, CallContext } from '../observing/bus-hooks.js';
import type { AppHost } from '../contracts/bus-status.js';
import { ANY, BOOLEAN, DURATION, FUNCTION, type ValidationRules } from '../common/option-rules.js';
import type { Transport } from '../contracts/transport.js';
import { isObject } from '../support/values.js';
import type { StandardSchema } from '../common/standard-schema.js';

/** The key of the internal option through which a Nest app passes its `AppHost` to a new bus. */
export const HOST: unique symbol = Symbol.for('nestjs-typed-events.host');

/** `TypedEventBusOptions` as internal code sees them, without the types of an event map. */
export interface BusOptions {
  readonly emitter?: unknown;
  readonly retain?: unknown;
  readonly schemas?: Readonly<Record<Name, StandardSchema | undefined>>;
  readonly onError?: (error: unknown, context: CallContext) => unknown;
  readonly around?: Around;
  readonly debug?: boolean | DebugHook;
  readonly waitTimeout?: number;
  readonly transport?: Transport;
  readonly headers?: (event: Envelope) => unknown;
  readonly suppressErrors?: boolean;
  readonly aggregateErrors?: boolean;
  readonly [HOST]?: AppHost;
}

export const BUS_RULES: ValidationRules = {
  emitter: ANY,
  retain: ANY,
  schemas: { expected: 'an object of schemas by event name', test: isObject },
  onError: FUNCTION,
  around: FUNCTION,
  suppressErrors: BOOLEAN,
  aggregateErrors: BOOLEAN,
  headers: FUNCTION,
  debug: {
    expected: 'a boolean or a function',
    test: (value) => typeof value === 'boolean' || typeof value === 'function',
  },
  waitTimeout: DURATION,
  transport: {
    expected: 'a transport, such as the result of redisStreams()',
    test: (value) => isObject(value) && typeof value.open === 'function',
  },
};
