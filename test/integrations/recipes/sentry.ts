import * as Sentry from '@sentry/nestjs';
import type { TypedEventsOptions } from 'nestjs-typed-events';

export const sentry: TypedEventsOptions = {
  around: (next, { event, handler }) =>
    Sentry.startSpan(
      { name: `event ${String(event.name)}`, op: 'event.nestjs', attributes: { handler } },
      next,
    ),
  onError: (error, { event, handler }) =>
    Sentry.captureException(error, { tags: { event: String(event.name), handler } }),
};
