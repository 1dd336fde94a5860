import type { EventPayload } from './event-map.js';
import type { EventName } from './names.js';
import type { StandardSchema } from '../common/standard-schema.js';
import type { InferOnly, UnlessGeneric } from './verdicts.js';

/**
 * Derives an event map from a `schemas` object: the payloads that listeners receive or, with
 * `'input'`, the payloads that may be emitted.
 *
 * @example
 * type Bus = TypedEventBus<EventsOf<typeof schemas>, EventsOf<typeof schemas, 'input'>>;
 */
export type EventsOf<SchemaValidator, Side extends 'input' | 'output' = 'output'> = {
  -readonly [K in keyof SchemaValidator]: SchemaValidator[K] extends StandardSchema
    ? AsEntry<NonNullable<SchemaValidator[K]['~standard']['types']>[Side]>
    : never;
};

// A schema describes one payload, so a tuple must not be read as a list of arguments.
type AsEntry<Payload> = 0 extends 1 & Payload
  ? Payload
  : [Payload] extends [readonly unknown[]]
    ? [payload: Payload]
    : Payload;

// `KeepsUnlisted` matches a loose (passthrough) object schema, and `GivesUnknown` matches a schema
// whose output is `unknown`. Where a schema's type is not inferred from a call, only a structural
// match is possible: Zod by the parameter type of `catch`, and Valibot by the `type` property.
type KeepsUnlisted = { partial: () => TakesAnyField } | { type: 'loose_object' };
type GivesUnknown = TakesAnyField | { type: 'unknown' };
type TakesAnyField = { catch: (value: { unlisted: true }) => unknown };

/**
 * A schema that is valid for a payload: it outputs the payload type, passes unlisted fields
 * through, or declares no output type.
 */
type SchemaFor<Payload> =
  | StandardSchema<unknown, Payload>
  | (StandardSchema<unknown, Partial<Payload>> & KeepsUnlisted)
  | (StandardSchema & GivesUnknown)
  | {
      readonly '~standard': {
        readonly validate: StandardSchema['~standard']['validate'];
        readonly types?: never;
      };
    };

/**
 * The type of the `schemas` option for an event map. Listeners receive a schema's output, so the
 * output must be the whole payload.
 */
export type SchemasFor<M> = { readonly [K in EventName<M>]?: SchemaFor<EventPayload<M, K>> };

/** The compiler shows this where a schema is listed under a name that is not declared. */
export interface SchemaOfNoEvent<Name> {
  readonly 'no such event': Name;
}

/**
 * Like `SchemasFor`, but checks the schemas inferred from the call, which also covers schemas
 * passed in a variable.
 */
export type VerifiedSchemas<M, Given> = InferOnly<Given> &
  {
    unknown: SchemasFor<M>;
    known: UnlessGeneric<
      M | Given,
      {
        readonly [K in keyof Given]: K extends EventName<M>
          ? Fitting<Given[K], EventPayload<M, K>>
          : SchemaOfNoEvent<K>;
      }
    >;
  }[unknown extends Given ? 'unknown' : 'known'];

// The type that a schema must have for a payload. A schema that passes unknown fields through need
// not list every field.
type Fitting<Schema, Payload> =
  Schema extends StandardSchema<unknown, infer Output>
    ? unknown extends Output
      ? StandardSchema
      : string extends keyof Output
        ? StandardSchema<
            unknown,
            { [K in keyof Output]: K extends keyof Payload ? Payload[K] : unknown }
          >
        : SchemaFor<Payload>
    : SchemaFor<Payload> | undefined;
