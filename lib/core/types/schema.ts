import type { EventPayload } from './event-map.js';
import type { EventName } from './names.js';
import type { StandardSchema } from '../common/standard-schema.js';
import type { InferOnly, UnlessGeneric } from './verdicts.js';

/**
 * The event map of a `schemas` object: what listeners get or, with `'input'`, what may be emitted.
 *
 * @example
 * type Bus = TypedEventBus<EventsOf<typeof schemas>, EventsOf<typeof schemas, 'input'>>;
 */
export type EventsOf<Schemas, Side extends 'input' | 'output' = 'output'> = {
  -readonly [K in keyof Schemas]: Schemas[K] extends StandardSchema
    ? AsEntry<NonNullable<Schemas[K]['~standard']['types']>[Side]>
    : never;
};

// A schema describes one payload, so a tuple must not be read as a list of arguments.
type AsEntry<Payload> = 0 extends 1 & Payload
  ? Payload
  : [Payload] extends [readonly unknown[]]
    ? [payload: Payload]
    : Payload;

// An output type shows these two only where it is inferred. Elsewhere Zod shows them by what its
// `catch` takes, and Valibot by its `type`.
type KeepsUnlisted = { partial: () => TakesAnyField } | { type: 'loose_object' };
type GivesUnknown = TakesAnyField | { type: 'unknown' };
type TakesAnyField = { catch: (value: { unlisted: true }) => unknown };

/** A schema that gives the payload, may keep it whole, or does not say what it gives. */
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

/** The `schemas` of a map. A schema's output is what listeners get, so it must be the whole payload. */
export type SchemasFor<M> = { readonly [K in EventName<M>]?: SchemaFor<EventPayload<M, K>> };

/** The compiler shows this where a schema is listed under a name that is not declared. */
export interface SchemaOfNoEvent<Name> {
  readonly 'no such event': Name;
}

/** `SchemasFor`, where the call's own schemas are known, and so also those that come in a variable. */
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

// A schema that lets unknown fields through keeps those that it does not list.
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
