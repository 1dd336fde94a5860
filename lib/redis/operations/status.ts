import type { Connection } from '../connection/connection.js';
import { consumerGroupOf, groupOf, parseConsumerGroup } from '../format/format.js';
import { RETIRE, STATUS } from '../scripts/operating.js';

/** The backlog of one group. */
export interface GroupStatus {
  readonly group: string;
  readonly selectors: string[];
  /**
   * The number of stream entries that the group has not reached yet, including events that it does
   * not listen to.
   */
  readonly behind: number;
  /** The number of events that are running or waiting for a retry. */
  readonly pending: number;
  /** The age in ms of the oldest stream entry that the group still needs, or 0 if there is none. */
  readonly oldestAge: number;
}

export interface StreamStatus {
  /** The number of entries in the stream. */
  readonly length: number;
  readonly deadLetters: number;
  readonly groups: GroupStatus[];
}

export interface Retirement {
  group: string;
  /** Removes only this event name or pattern from the group, instead of the whole group. */
  selector?: string | undefined;
  /** The bus's name. Default: the name of the bus that uses the transport, or else `'default'`. */
  bus?: string | undefined;
}

type StatusReply = [
  number,
  number,
  [consumerGroup: Buffer, behind: number, pending: number, age: number][],
];

export async function status(connection: Connection): Promise<StreamStatus> {
  const [length, deadLetters, consumerGroups] = await connection.runScript<StatusReply>(STATUS, []);
  const groups = new Map<string, GroupStatus>();
  for (const [consumerGroup, behind, pending, age] of consumerGroups) {
    const [group, ...selector] = parseConsumerGroup(consumerGroup.toString());
    const others = groups.get(group);
    groups.set(group, {
      group,
      selectors: [...(others?.selectors ?? []), ...(selector as string[])],
      behind: Math.max(behind, others?.behind ?? 0),
      pending: pending + (others?.pending ?? 0),
      oldestAge: Math.max(age, others?.oldestAge ?? 0),
    });
  }
  return { length, deadLetters, groups: [...groups.values()] };
}

export async function retire(
  connection: Connection,
  { group, selector }: Retirement,
): Promise<number> {
  const [, , all] = await connection.runScript<StatusReply>(STATUS, []);
  const consumerGroups = all
    .map(([consumerGroup]) => consumerGroup.toString())
    .filter((consumerGroup) =>
      selector === undefined
        ? groupOf(consumerGroup) === group
        : consumerGroup === consumerGroupOf(group, selector),
    );
  await connection.runScript(RETIRE, consumerGroups);
  return consumerGroups.length;
}
