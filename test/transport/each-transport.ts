// Runs one suite against both transports. The probes here read each transport's stored format, for
// the facts that the public API does not show.
import { range } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

interface Probes {
  /** The source of a regular expression that matches a generated event id. */
  idPattern: string;
  /** Makes one round trip to the server. */
  ping(): Promise<unknown>;
  /** Stores `count` events, from outside the buses of the test. */
  fill(name: string, count: number): Promise<unknown>;
  /** The number of events that the server has accepted. */
  published(): Promise<number>;
  /** The number of a group's events that an instance holds. */
  claimed(group: string): Promise<number>;
  /** The number of retries that any instance may run once their delay has passed. */
  delayedRetries(): Promise<number>;
  /** The number of stored records about retries, which is 0 if no event awaits a retry. */
  retryRecords(): Promise<number>;
  /** Resolves when the lease on a group's only running event has been renewed `times` times. */
  leaseRenewed(group: string, selector: string, times: number): Promise<unknown>;
  /** Claims a group's backlog as an instance that then crashes. */
  claimAndCrash(group: string, selector: string): Promise<unknown>;
}

function useProbedRedis() {
  const redis = useRedis();
  const probes: Probes = {
    idPattern: '\\d+-\\d+',
    ping: () => redis.client.ping(),
    fill: redis.fill,
    published: () => redis.client.xlen(STREAM),
    claimed: async (group) =>
      (await redis.groups())
        .filter(({ name }) => JSON.parse(name)[0] === group)
        .reduce((sum, { pending }) => sum + pending, 0),
    delayedRetries: () => redis.client.zcard('events:default:due'),
    retryRecords: () =>
      redis.client.exists(['failed', 'delayed', 'due'].map((key) => `events:default:${key}`)),
    leaseRenewed(group, selector, times) {
      const consumerGroup = JSON.stringify([group, selector]);
      let renewals = 0;
      let lastIdle = 0;
      // Each renewal resets the entry's idle time.
      return redis.until(async () => {
        const [[, , idle]] = (await redis.client.xpending(
          STREAM,
          consumerGroup,
          '-',
          '+',
          1,
        )) as any;
        if (idle < lastIdle) renewals++;
        lastIdle = idle;
        return renewals === times;
      });
    },
    claimAndCrash: (group, selector) =>
      redis.client.xreadgroup(
        'GROUP',
        JSON.stringify([group, selector]),
        'crashed',
        'STREAMS',
        STREAM,
        '>',
      ),
  };
  return Object.assign(redis, probes);
}

function useProbedPostgres() {
  const postgres = usePostgres();
  const ofGroup = (group) =>
    `group_id = (select id from events.consumer_groups where name = '${group}')`;
  const probes: Probes = {
    idPattern: '[\\da-f-]{36}',
    ping: () => postgres.query('select 1'),
    async fill(name, count) {
      const { bus } = await postgres.bus({ consume: false });
      await Promise.all(range(count).map(() => bus.publish(name, 'a')));
      await bus.close();
    },
    async published() {
      const [sequence] = await postgres.query('select * from events.event_seq');
      return sequence.is_called ? Number(sequence.last_value) : 0;
    },
    claimed: (group) => postgres.count(`jobs where owner is not null and ${ofGroup(group)}`),
    delayedRetries: () => postgres.count('jobs where attempts > 0 and owner is null'),
    retryRecords: () => postgres.count('jobs'),
    leaseRenewed(group, _selector, times) {
      const expiries = new Set();
      return postgres.until(async () => {
        const [job] = await postgres.query(
          `select lease_until::text from events.jobs where ${ofGroup(group)}`,
        );
        return expiries.add(job.lease_until).size > times;
      });
    },
    claimAndCrash: (group) =>
      postgres.query(`
        with claimed as (delete from events.outbox where ${ofGroup(group)} returning *)
        insert into events.jobs
          (group_id, subscription_ids, name, event, size, published_at, owner, lease_until, attempts)
        select group_id, subscription_ids, name, event, size, published_at, gen_random_uuid(), now(), 1
        from claimed`),
  };
  return Object.assign(postgres, probes);
}

type Server = ReturnType<typeof useProbedRedis> | ReturnType<typeof useProbedPostgres>;

/** Defines `suite` once for Redis and once for PostgreSQL, each on a real server. */
export function describeOnEachTransport(title: string, suite: (server: Server) => void) {
  describeWithRedis(`${title}, on Redis`, () => suite(useProbedRedis()));
  describeWithPostgres(`${title}, on PostgreSQL`, () => suite(useProbedPostgres()));
}
