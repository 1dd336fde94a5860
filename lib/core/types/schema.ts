/** The part of the Standard Schema interface (standardschema.dev) that the bus relies on. */
export interface StandardSchema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly validate: (value: unknown) => SchemaResult<Output> | Promise<SchemaResult<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

type SchemaResult<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | { readonly issues: readonly SchemaIssue[] };

/** One complaint of a validator. */
export interface SchemaIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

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
