/** An event name. In a selector, a `Name` can also be a wildcard pattern such as `order.*`. */
export type Name = string | symbol;

/**
 * The arguments of one emit. Every emit has its own array, so comparing two arrays with `===` tells
 * whether they come from the same emit.
 */
export type Args = readonly unknown[];

/** The metadata that a published event carries in addition to its arguments. */
export interface DeliveryMetadata {
  readonly id: string;
  readonly attempt: number;
  readonly headers?: Readonly<Record<string, string>> | undefined;
}

/** The internal, untyped form of `EventEnvelope`: an event's name, payload and metadata. */
export interface Envelope extends Partial<DeliveryMetadata> {
  readonly name: Name;
  readonly payload: unknown;
  readonly args: unknown[];
}

export function envelopeOf(name: Name, given: Args, delivery?: DeliveryMetadata): Envelope {
  const args = given as unknown[];
  if (delivery === undefined) return { name, payload: args[0], args };
  const { id, attempt, headers } = delivery;
  return { name, payload: args[0], args, id, attempt, ...(headers && { headers }) };
}
