// The notifications with which an instance tells the others that there is new work.
import { isObject } from '../../core/shared.js';
import { digestOf } from './stored-text.js';

/** A notification holds at most 8,000 bytes. For more groups than this, it wakes all groups. */
const MAX_LISTED_GROUPS = 500;

/** What has been added to the tables. Every running instance gets each event, so that is implied. */
export interface NewWork {
  /** The groups that have new events, or `undefined` if any group may have. */
  readonly groupIds: readonly number[] | undefined;
  readonly hasDelayed: boolean;
}

export const ANY_WORK: NewWork = { groupIds: undefined, hasDelayed: true };

export function channelOf(schema: string, bus: string): string {
  return `typed_events_${digestOf(schema, bus)}`;
}

export function mergeWork(list: readonly NewWork[]): NewWork {
  const groupIds = new Set(list.flatMap((work) => work.groupIds ?? []));
  const isListed = groupIds.size <= MAX_LISTED_GROUPS && list.every((work) => work.groupIds);
  return {
    groupIds: isListed ? [...groupIds] : undefined,
    hasDelayed: list.some((work) => work.hasDelayed),
  };
}

/** @param sender The id of the sending instance, which ignores its own notifications. */
export function encodeNotification(work: NewWork, sender?: string): string {
  return JSON.stringify({ ...work, sender });
}

/** Returns `ANY_WORK` for a payload that this library did not write, such as an empty payload. */
export function decodeNotification(payload: string): NewWork & { readonly sender?: unknown } {
  try {
    const parsed: unknown = JSON.parse(payload);
    if (!isObject(parsed)) return ANY_WORK;
    const { groupIds, hasDelayed, sender } = parsed;
    return {
      groupIds: Array.isArray(groupIds) ? groupIds : undefined,
      hasDelayed: hasDelayed !== false,
      sender,
    };
  } catch {
    return ANY_WORK;
  }
}
