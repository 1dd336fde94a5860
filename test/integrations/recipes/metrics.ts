import { Controller, Get, Header } from '@nestjs/common';
import { statsOf, TypedEventBus, type TypedEventsOptions } from 'nestjs-typed-events';
import { Counter, Gauge, Histogram, register } from 'prom-client';

const labelNames = ['handler'];
const seconds = new Histogram({ name: 'handler_seconds', help: 'Time of attempts', labelNames });
const running = new Gauge({ name: 'handler_running', help: 'Running calls', labelNames });
const waiting = new Gauge({ name: 'handler_waiting', help: 'Waiting events', labelNames });
const failed = new Counter({ name: 'handler_failed_total', help: 'Failed calls', labelNames });

// Pass this to TypedEventsModule.forRoot().
export const metrics: TypedEventsOptions = {
  async around(next, { handler }) {
    const stopTimer = seconds.startTimer({ handler });
    try {
      return await next();
    } finally {
      stopTimer();
    }
  },
};

@Controller('metrics')
export class MetricsController {
  constructor(private readonly events: TypedEventBus) {}

  @Get()
  @Header('content-type', register.contentType)
  scrape() {
    for (const metric of [running, waiting, failed]) metric.reset();
    for (const row of statsOf(this.events)) {
      running.labels(row.handler).set(row.running);
      waiting.labels(row.handler).set(row.waiting);
      failed.labels(row.handler).inc(row.failed);
    }
    return register.metrics();
  }
}
