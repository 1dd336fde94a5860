import assert from 'node:assert/strict';
import { after, it } from 'node:test';
import { serve } from './app.js';
import { startPostgres } from './servers.js';
import { until } from './until.js';

const postgres = await startPostgres();
// The recipe reads this variable when it is imported.
process.env.DATABASE_URL = postgres.url;
const { AppModule, transport } = await import('./recipes/transport-health.js');
const { app, url } = await serve({ imports: [AppModule] });
after(async () => {
  await app.close();
  await postgres.stop();
});

const statusCode = async () => (await fetch(`${url}/health`)).status;

it('answers 200 with the number of dead letters while PostgreSQL is healthy', async () => {
  const response = await fetch(`${url}/health`);
  assert.equal(response.status, 200);
  assert.deepEqual(((await response.json()) as any).info, {
    events: { status: 'up', deadLetters: 0 },
  });
});

it('answers 503 and names a group whose oldest event is more than five minutes old', async (test) => {
  const groups = [
    { group: 'mail', oldestAge: 300_001 },
    { group: 'reports', oldestAge: 1000 },
  ];
  test.mock.method(transport, 'status', async () => ({ groups, deadLetters: 0 }));
  const response = await fetch(`${url}/health`);
  assert.equal(response.status, 503);
  assert.deepEqual(((await response.json()) as any).error.events.late, ['mail']);
});

it('answers 503 while PostgreSQL is down, and 200 once it has restarted', async () => {
  await postgres.crash();
  const duringOutage = await statusCode();
  await postgres.restart();
  assert.equal(duringOutage, 503);
  await until(statusCode, 200);
});
