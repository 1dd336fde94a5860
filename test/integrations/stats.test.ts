import assert from 'node:assert/strict';
import { it } from 'node:test';
import { OnEvent, TypedEventsModule } from 'nestjs-typed-events';
import { serve } from './app.js';
import { ReadinessModule } from './recipes/backlog-health.js';
import { metrics, MetricsController } from './recipes/metrics.js';

it('the health check and the metrics show an overload only while it lasts', async () => {
  let resume;
  const paused = new Promise((resolve) => (resume = resolve));
  class Mail {
    @OnEvent('due', { concurrency: 2 }) async send(id: number) {
      await paused;
      if (id < 3) throw new Error('refused');
    }
  }
  const { app, bus, url } = await serve({
    imports: [ReadinessModule, TypedEventsModule.forRoot({ ...metrics, onError() {} })],
    controllers: [MetricsController],
    providers: [Mail],
  });
  const scrape = async () => (await fetch(`${url}/metrics`)).text();
  try {
    for (let id = 0; id < 6000; id++) bus.emit('due', id);
    assert.equal((await fetch(`${url}/ready`)).status, 503);
    assert.match(await scrape(), /^handler_running\{handler="Mail.send"\} 2$/m);
    assert.match(await scrape(), /^handler_waiting\{handler="Mail.send"\} 5998$/m);

    resume();
    await bus.idle();
    assert.equal((await fetch(`${url}/ready`)).status, 200);
    assert.match(await scrape(), /^handler_seconds_count\{handler="Mail.send"\} 6000$/m);
    assert.match(await scrape(), /^handler_failed_total\{handler="Mail.send"\} 3$/m);
  } finally {
    resume();
    await app.close();
  }
});
