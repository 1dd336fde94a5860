/* eslint-disable @typescript-eslint/no-empty-object-type -- filled by declaration merging */

/**
 * The app's event map, which each feature extends through declaration merging. While the map is
 * empty, any event is accepted.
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

// An empty event map, which accepts any event.
export type UntypedEvents = Record<never, never>;

declare const OPEN: unique symbol;

/**
 * Extend this interface to allow undeclared event names, with any arguments. Declared events are
 * still checked.
 *
 * @example
 * declare module 'nestjs-typed-events' {
 *   interface AppEvents extends OpenEvents {}
 * }
 */
export interface OpenEvents {
  readonly [OPEN]?: true;
}

// A cached `keyof`. The compiler recomputes `keyof` at each use, in linear time, but caches a
// conditional type.
export type KeyOf<M> = [M] extends [unknown] ? keyof M : never;

export type IsAny<T> = 0 extends 1 & T ? true : false;

// Whether the map accepts names that it does not declare.
export type IsOpen<M> = 0 extends 1 & M
  ? true
  : [keyof M] extends [never]
    ? true
    : typeof OPEN extends keyof M
      ? M[typeof OPEN] extends true | undefined
        ? true
        : false
      : false;

// The event names that the map declares explicitly.
export type DeclaredName<M> = 0 extends 1 & M
  ? never
  : Exclude<Extract<keyof M, string | symbol>, typeof OPEN>;

/** The names of a map's events. */
export type EventName<M = AppEvents> = [keyof M] extends [never]
  ? string | symbol
  : | Extract<keyof M, string | symbol>
    | (typeof OPEN extends keyof M ? (IsOpen<M> extends true ? OtherName : never) : never);

// Any name. `string & {}` does not absorb the declared names in a union, so editors still suggest
// them.
type OtherName = (string & {}) | symbol;
