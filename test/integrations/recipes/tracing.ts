import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import type { TypedEventsOptions } from 'nestjs-typed-events';

export const tracing: TypedEventsOptions = {
  headers() {
    const headers = {};
    propagation.inject(context.active(), headers);
    return headers;
  },
  around(next, { event, handler }) {
    const tracer = trace.getTracer('events');
    const parent = propagation.extract(context.active(), event.headers ?? {});
    const attributes = { 'event.name': String(event.name) };
    return tracer.startActiveSpan(handler, { attributes }, parent, async (span) => {
      try {
        return await next();
      } catch (error) {
        span.setStatus({ code: SpanStatusCode.ERROR }).recordException(error as Error);
        throw error;
      } finally {
        span.end();
      }
    });
  },
};
