/* eslint-disable @typescript-eslint/no-empty-object-type -- filled by declaration merging */

/**
 * The app's events, which each feature extends. While it is empty, any event is accepted.
 *
 * @example
 * declare module 'nestjs-typed-events' {
 *   interface AppEvents {
 *     'db.ready': void;
 *     'order.created': Order;
 *   }
 * }
 */
export interface AppEvents {}

// The map that declares nothing, and so accepts everything.
export type UntypedEvents = Record<never, never>;

export type IsUntyped<M> = 0 extends 1 & M ? true : [keyof M] extends [never] ? true : false;

/** The names of a map's events. */
export type EventName<M = AppEvents> = [keyof M] extends [never]
  ? string | symbol
  : Extract<keyof M, string | symbol>;
