import assert from 'node:assert/strict';
import { fail, range } from './ledger.js';

/**
 * Checks that the handlers of a commit each get a transaction of their own, and keep the tenant.
 * One of the two handlers fails after its writes.
 */
export async function checkSeparateHandlers({ bus, stored, transactional, insert, tenant }) {
  const tenantsSeen = [];
  const writeThree = async (first) => {
    for (const n of range(3)) await insert(first + n);
  };
  bus.removeAllListeners();
  bus.on('ordered', (id) => void tenantsSeen.push([id, tenant.get()]));
  bus.on('ordered', (id) => transactional(() => writeThree(id + 1)));
  bus.on('ordered', (id) => transactional(() => writeThree(id + 5).then(fail)).catch(() => {}));

  const ids = range(20).map((n) => 10 * n);
  const order = (id) => transactional(() => insert(id).then(() => bus.emit('ordered', id)));
  await Promise.all(ids.map((id) => tenant.run(`tenant ${id}`, () => order(id))));
  await bus.idle();

  const expectedRows = ids.flatMap((id) => range(4).map((n) => id + n));
  assert.deepEqual(await stored(), expectedRows);
  tenantsSeen.sort(([a], [b]) => a - b);
  assert.deepEqual(
    tenantsSeen,
    ids.map((id) => [id, `tenant ${id}`]),
  );
}
