// Runs the built sample as separate processes that share one PostgreSQL database and no broker.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { run } from '../support/child.js';
import { range } from '../support/helpers.js';
import { describeWithPostgres, usePostgres } from '../support/postgres.js';
import { poll } from '../support/waiting.js';

const KETTLES_IN_STOCK = 100_000;
const BUYERS_PER_REPLICA = 4;
const ORDERS_PER_PHASE = 120;

describeWithPostgres('the sample as two replicas on PostgreSQL', () => {
  const postgres = usePostgres();
  let folder: string;
  let mailLog: string;

  beforeAll(() => {
    folder = mkdtempSync(join(tmpdir(), 'typed-events-sample-'));
    mailLog = join(folder, 'mail.log');
    writeFileSync(mailLog, '');
    // `npm run test:types` checks the sample's types.
    const tsc = [
      'node_modules/typescript/bin/tsc',
      '-p',
      'sample/tsconfig.build.json',
      '--noCheck',
    ];
    execFileSync(process.execPath, tsc);
  }, 120_000);

  afterAll(() => rmSync(folder, { recursive: true }));

  async function startReplica() {
    const preload = new URL('fixtures/sample-mail-log.js', import.meta.url).href;
    const env = { PORT: '0', DATABASE_URL: postgres.url, REDIS_URL: '', MAIL_LOG: mailLog };
    const child = run(process.execPath, ['--import', preload, 'build/sample/main.js'], env);
    const [, url] = await child.printed(/listening on (\S+)\. /);
    return { ...child, url };
  }

  /**
   * Sends `count` orders to a replica from several buyers at once, and returns the ids of the
   * accepted orders. Every tenth order is for an unknown product, so its transaction rolls back.
   * With `thenKill`, the replica is killed at the last answer, with other orders in flight.
   */
  async function placeOrders(replica, count: number, { thenKill = false } = {}) {
    const accepted: string[] = [];
    let sent = 0;
    async function placeOrder(number: number) {
      const sku = number % 10 === 0 ? 'unknown' : 'kettle';
      const response = await fetch(`${replica.url}/orders`, {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify({ sku, quantity: 1 + (number % 3), email: 'buyer@example.com' }),
      });
      const { id } = (await response.json()) as { id: string };
      expect(response.status).toBe(sku === 'kettle' ? 201 : 404);
      if (response.ok) accepted.push(id);
    }
    async function buy() {
      while (accepted.length < count) {
        await placeOrder(sent++).catch((error) => {
          if (!replica.process.killed) throw error;
        });
      }
      if (thenKill) replica.process.kill('SIGKILL');
    }
    await Promise.all(range(BUYERS_PER_REPLICA).map(buy));
    return accepted;
  }

  /** Counts the stored orders that have not reached each step. */
  async function countUnfinished() {
    const orders = await postgres.query(`
      select orders.id, orders.status, sales.cents, shipments.status as shipment
      from orders
      left join sales on sales."orderId" = orders.id
      left join shipments on shipments."orderId" = orders.id`);
    const mailed = new Set(readFileSync(mailLog, 'utf8').split('\n'));
    return {
      unpaid: orders.filter(({ status }) => status !== 'paid').length,
      unbooked: orders.filter(({ cents }) => cents === null).length,
      unmailed: orders.filter(({ id }) => !mailed.has(id)).length,
      unshipped: orders.filter(({ shipment }) => shipment !== 'shipped').length,
    };
  }

  it('pays, books, mails and ships every order after a kill -9 under HTTP load', async () => {
    // Both replicas start at once on an empty database.
    const [victim, survivor] = await Promise.all([startReplica(), startReplica()]);
    await postgres.query(`update stock set quantity = $1 where sku = 'kettle'`, [KETTLES_IN_STOCK]);

    const accepted = await Promise.all([
      placeOrders(survivor, 2 * ORDERS_PER_PHASE),
      placeOrders(victim, ORDERS_PER_PHASE, { thenKill: true }).then(async (beforeKill) => {
        await victim.exited;
        return [...beforeKill, ...(await placeOrders(await startReplica(), ORDERS_PER_PHASE))];
      }),
    ]);
    const isFinished = async () => Object.values(await countUnfinished()).every((n) => n === 0);
    // After a timeout, the next assertion says which steps are missing.
    await poll(isFinished, () => pause(100), 40_000).catch(() => {});

    expect(await countUnfinished()).toEqual({ unpaid: 0, unbooked: 0, unmailed: 0, unshipped: 0 });
    const orders = await postgres.query('select id, quantity from orders');
    const stored = new Set(orders.map(({ id }) => id));
    expect(accepted.flat().filter((id) => !stored.has(id))).toEqual([]);
    const mailed = readFileSync(mailLog, 'utf8').trim().split('\n');
    expect(mailed.filter((id) => !stored.has(id))).toEqual([]);
    const sold = orders.reduce((sum, { quantity }) => sum + quantity, 0);
    const [stock] = await postgres.query(`select quantity from stock where sku = 'kettle'`);
    expect(stock.quantity).toBe(KETTLES_IN_STOCK - sold);
  }, 120_000);
});
