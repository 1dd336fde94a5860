import { FailureEventError } from './errors.js';
import type { Name } from './selector.js';
import { isError } from './support/values.js';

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

/** The error that an event stands for: its payload if that is one, else one that carries it. */
export function errorOf(event: Envelope, consequence: string): Error {
  return isError(event.payload) ? event.payload : new FailureEventError(event, consequence);
}
