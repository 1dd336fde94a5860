import { readFileSync } from 'node:fs';
import { deserialize } from 'node:v8';
import { beforeEach, describe, expect, it } from '@jest/globals';
import { postgresOutbox } from 'nestjs-typed-events/postgres';
import { deferred } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';
import { travellingPayload } from '../support/travelling.js';

const readFixture = (name) => readFileSync(new URL(`fixtures/${name}`, import.meta.url), 'utf8');
/** Exactly the output of `migrationSql()` in format 1. */
const schemaSql = readFixture('format-1-schema.sql');
const dataSql = readFixture('format-1-data.sql');

// An existing database keeps its tables and functions until the format's version changes. So if this
// test fails, do not update the fixture: raise FORMAT_VERSION, and add a step to the migration.
it('migrationSql() returns the schema of the format 1 fixture', () => {
  expect(postgresOutbox({ connection: {} }).migrationSql()).toBe(schemaSql);
});

describeWithPostgres('a database in format 1', () => {
  const postgres = usePostgres();

  beforeEach(async () => {
    await postgres.query(schemaSql);
    await postgres.query(dataSql);
  });

  /** Joins the fixture's group, and returns the list of the envelopes that the handler receives. */
  async function joinLedger(handle = (_envelope): unknown => undefined) {
    const envelopes = [];
    const key = ({ order }) => order;
    const listener = (envelope) => (envelopes.push(envelope), handle(envelope));
    await postgres.member('order.*', listener, {}, { group: 'ledger', envelope: true, key });
    return envelopes;
  }
  const stepsOf = (envelopes, order) =>
    envelopes.filter(({ payload }) => payload.order === order).map(({ payload }) => payload.step);

  async function handleAll() {
    const envelopes = await joinLedger();
    await postgres.until(async () => (await postgres.count('delayed_events')) === 0);
    await postgres.drained();
    return envelopes;
  }

  it('status() counts every stored event', async () => {
    expect(await postgres.transport().status()).toMatchObject({
      length: 5,
      deadLetters: 1,
      groups: [{ group: 'ledger', selectors: ['order.*'], behind: 3, pending: 1 }],
    });
  });

  it('deadLetters() reads the dead letter', async () => {
    const payload = { order: 9, step: 'dead' };
    expect(await postgres.transport().deadLetters()).toEqual([
      {
        id: '1',
        eventId: '46925752-a433-46e7-bc44-a2dfd53245a3',
        name: 'order.refunded',
        args: [payload],
        payload,
        group: 'ledger',
        handler: 'book',
        attempts: 1,
        error: 'Error: boom',
      },
    ]);
  });

  it('redrive() hands the dead letter back to its group', async () => {
    await postgres.transport().redrive();
    expect(stepsOf(await handleAll(), 9)).toEqual(['dead']);
  });

  it("delivers a key's stored retry, queued job and outbox event in order", async () => {
    const envelopes = (await handleAll()).filter(({ payload }) => payload.order === 7);
    expect(envelopes).toMatchObject([
      {
        id: 'dd1dacca-a539-4d56-9dfe-2b6e2ed22d7b',
        name: 'order.created',
        args: [{ order: 7, step: 'retried' }],
        attempt: 2,
      },
      { name: 'order.paid', args: [{ order: 7, step: 'behind the retry' }], attempt: 1 },
      { name: 'order.shipped', args: [{ order: 7, step: 'in the outbox' }, 'second'], attempt: 1 },
    ]);
  });

  it('on() keeps a new job behind the stored jobs of the same key', async () => {
    const retry = deferred();
    const envelopes = await joinLedger(({ attempt }) => attempt === 2 && retry.promise);
    // The events of order 8 follow the outbox row of order 7.
    await postgres.until(() => stepsOf(envelopes, 8).length === 2);
    const startedSteps = stepsOf(envelopes, 7);
    retry.resolve();
    expect(startedSteps).toEqual(['retried']);
  });

  it('on() gets the delayed event', async () => {
    expect(stepsOf(await handleAll(), 8)).toEqual(['V8', 'delayed']);
  });

  it("on() gets every kind of value from arguments in V8's format", async () => {
    const { payload } = (await handleAll()).find(({ payload }) => payload.step === 'V8');
    expect(payload.values).toStrictEqual(travellingPayload());
  });

  describe('publish()', () => {
    async function storedRowOf(...args) {
      const { bus } = await postgres.bus({ consume: false });
      await bus.publish('order.new', ...args);
      return (await postgres.query(`select * from events.outbox where name = 'order.new'`))[0];
    }

    it('writes arguments that JSON can hold as JSON, for the stored subscription', async () => {
      expect(await storedRowOf({ order: 1 }, 'second')).toMatchObject({
        group_id: 1,
        subscription_ids: [1],
        event: { id: expect.any(String), args: [{ order: 1 }, 'second'] },
      });
    });

    it("writes other arguments in V8's format, as base64", async () => {
      const { event } = await storedRowOf(1n);
      expect(deserialize(Buffer.from(event.args, 'base64'))[0]).toBe(1n);
    });
  });
});
