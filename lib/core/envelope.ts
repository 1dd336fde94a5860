/** An event's name or, as a part of a selector, a pattern. */
export type Name = string | symbol;

/** The arguments of one emit. Each emit has its own array, so it also identifies the emit. */
export type Args = readonly unknown[];

/** What a published event carries besides its arguments. */
export interface Delivery {
  readonly id: string;
  readonly attempt: number;
}

/** An envelope as the inside sees it, without a map. */
export interface Envelope extends Partial<Delivery> {
  readonly name: Name;
  readonly payload: unknown;
  readonly args: unknown[];
}

export function envelopeOf(name: Name, given: Args, delivery?: Delivery): Envelope {
  const args = given as unknown[];
  return delivery === undefined
    ? { name, payload: args[0], args }
    : { name, payload: args[0], args, id: delivery.id, attempt: delivery.attempt };
}

/** The delivery details of an event that was published. */
export function deliveryOf(event: Envelope): Delivery | undefined {
  return event.id === undefined ? undefined : (event as Delivery);
}
