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

declare const OPEN: unique symbol;

/**
 * Extend this to let undeclared names through, with any arguments. Declared ones stay checked.
 *
 * @example
 * declare module 'nestjs-typed-events' {
 *   interface AppEvents extends OpenEvents {}
 * }
 */
export interface OpenEvents {
  readonly [OPEN]?: true;
}

// The compiler works `keyof` out afresh at each use, in linear time. It caches a conditional type.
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

// The names that have an entry.
export type DeclaredName<M> = 0 extends 1 & M
  ? never
  : Exclude<Extract<keyof M, string | symbol>, typeof OPEN>;

/** The names of a map's events. */
export type EventName<M = AppEvents> = [keyof M] extends [never]
  ? string | symbol
  : | Extract<keyof M, string | symbol>
    | (typeof OPEN extends keyof M ? (IsOpen<M> extends true ? OtherName : never) : never);

// Any name, in a form that does not swallow the declared ones, so that an editor still offers those.
type OtherName = (string & {}) | symbol;
