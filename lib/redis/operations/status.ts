import type { GroupStatus, Retirement, TransportStatus } from '../../transport/operations.js';
import type { Connection } from '../connection/connection.js';
import { consumerGroupOf, groupOf, parseConsumerGroup } from '../format/format.js';
import { RETIRE, STATUS } from '../scripts/operating.js';

type StatusReply = [
  number,
  number,
  [consumerGroup: Buffer, behind: number, pending: number, age: number][],
];

export async function status(connection: Connection): Promise<TransportStatus> {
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
