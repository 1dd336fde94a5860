import { expect, it, jest } from '@jest/globals';
import { deferred, range, throwing } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';

const keyed = { key: () => 'one key' };

describeWithPostgres("a deploy that changes a group's selectors on PostgreSQL", () => {
  const postgres = usePostgres();

  it.each([
    ['widened', 'order.paid', 'order.*'],
    ['narrowed', 'order.*', 'order.paid'],
  ])(
    'gives a %s selector the waiting retry and the backlog, in order',
    async (_, before, after) => {
      const old = await postgres.member(
        before,
        throwing(new Error('boom')),
        { retryDelay: 200 },
        keyed,
      );
      await old.bus.publish('order.paid', 'retried');
      await old.failure(/boom/);
      await old.bus.close();
      const { bus } = await postgres.bus();
      await bus.publish('order.paid', 'backlog');
      const seen = [];
      await postgres.member(after, (step) => seen.push(step), {}, keyed);
      await bus.publish('order.paid', 'new');
      await postgres.drained();
      expect(seen).toEqual(['retried', 'backlog', 'new']);
    },
  );

  it('keeps a backlog of several batches when retire() removes the old selector', async () => {
    await (await postgres.member('order.paid', () => {})).bus.close();
    const { bus, transport } = await postgres.bus();
    await Promise.all(range(10_050).map((n) => bus.publish('order.paid', n)));
    const gate = deferred();
    await postgres.member('order.*', () => gate.promise);
    await transport.retire({ group: 'g', selector: 'order.paid' });
    expect((await transport.status()).length).toBe(10_050);
    gate.resolve();
  });

  /** Leaves a retry of a removed handler in front of a later event of its key. */
  async function removeRefundHandler() {
    const old = await postgres.member(
      ['paid', 'refunded'],
      throwing(new Error('boom')),
      { retryDelay: 200 },
      keyed,
    );
    await old.bus.publish('refunded');
    await old.failure(/boom/);
    await old.bus.close();
    const paid = jest.fn();
    const { bus, transport } = await postgres.member('paid', paid, { takeoverAfter: 100 }, keyed);
    await bus.publish('paid');
    return { transport, paid };
  }

  it('warns that the retry of a removed handler holds up its key', async () => {
    await removeRefundHandler();
    await postgres.query(`update events.subscriptions set seen_at = now() - interval '1 hour'`);
    expect(await postgres.warned(/backlog of "refunded"/)).toContain('hold up their keys');
  });

  it("lets a key go on when retire() removes the removed handler's selector", async () => {
    const { transport, paid } = await removeRefundHandler();
    await transport.retire({ group: 'g', selector: 'refunded' });
    await postgres.drained();
    expect(paid).toHaveBeenCalledTimes(1);
  });

  /** Runs an old instance beside a new instance that also handles refunds, but is busy. */
  async function deployRefundHandler() {
    const seen = [];
    const gate = deferred();
    const record = jest.fn((step) => (step === 'busy' ? gate.promise : void seen.push(step)));
    const options = { key: (step) => (step === 'busy' ? 'other key' : 'one key') };
    const added = await postgres.member(['paid', 'refunded'], record, { concurrency: 1 }, options);
    await added.bus.publish('paid', 'busy');
    await postgres.until(() => record.mock.calls.length > 0);
    const old = await postgres.member('paid', record, { pollInterval: 10 }, options);
    await postgres.transaction(async (transaction) => {
      for (const name of ['paid', 'refunded', 'paid'])
        await old.bus.publishWith({ transaction }, name, name);
    });
    await postgres.until(() => seen.length > 0);
    return { seen, gate, added };
  }

  it("keeps a key's order while only the new instances handle one of its events", async () => {
    const { seen, gate } = await deployRefundHandler();
    await postgres.until(async () => (await postgres.count('jobs')) === 1);
    gate.resolve();
    await postgres.drained();
    expect(seen).toEqual(['paid', 'refunded', 'paid']);
  });

  it('lets the old instances go on when the last instance with the new handler has closed', async () => {
    const { seen, added } = await deployRefundHandler();
    await added.bus.close({ timeout: 0 });
    await postgres.until(() => seen.length === 2);
    expect(seen).toEqual(['paid', 'paid']);
  });

  it('does not make a keyed group wait for a busy service with other selectors', async () => {
    const gate = deferred();
    const busy = jest.fn(() => gate.promise);
    const { bus } = await postgres.member('theirs', busy, { concurrency: 1 }, keyed);
    await bus.publish('theirs');
    await postgres.until(() => busy.mock.calls.length > 0);
    const ours = jest.fn();
    await postgres.member('ours', ours, {}, { key: () => 'other key' });
    await bus.publish('theirs');
    await bus.publish('ours', 1);
    await postgres.until(() => ours.mock.calls.length > 0);
    expect(ours).toHaveBeenCalledWith(1);
    gate.resolve();
  });
});
