/** An event's name or, as a part of a selector, a pattern. */
export type Name = string | symbol;

/** The arguments of one emit. Each emit has its own array, so it also identifies the emit. */
export type Args = readonly unknown[];

/** What a published event carries besides its arguments. */
export interface DeliveryMetadata {
  readonly id: string;
  readonly attempt: number;
  readonly headers?: Readonly<Record<string, string>> | undefined;
}

/** An envelope as the inside sees it, without a map. */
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
