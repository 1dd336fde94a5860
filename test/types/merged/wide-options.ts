// Options whose types say less than a literal would, as when they come from configuration.
import {
  type AppEvents,
  type EventSelector,
  TypedEventBus,
  type TypedEventBusOptions,
  TypedEventsModule,
  type TypedEventsOptions,
} from 'nestjs-typed-events';
import { z } from 'zod';
import type { Order } from './features.js';

interface Events {
  'order.created': Order;
  'db.ready': void;
}

// A selector that is not a literal may be retained.
declare const own: EventSelector<Events>;
declare const app: EventSelector<AppEvents>;
new TypedEventBus<Events>({ retain: own });
new TypedEventBus({ retain: app });
TypedEventsModule.forRoot<Events>({ retain: own });
TypedEventsModule.forRoot({ retain: app });
TypedEventsModule.forRootAsync<Events>({ useFactory: () => ({ retain: own }) });
TypedEventsModule.forRootAsync({ useFactory: async () => ({ retain: app }) });
export const busOptions: TypedEventBusOptions<Events> = { retain: own };
export const moduleOptions: TypedEventsOptions = { retain: app };
export const readBack: EventSelector<Events> | undefined = busOptions.retain;
export const literals: EventSelector<Events>[] = ['order.*', ['db.ready', '*.created']];
export const retaining = <M>(retain: EventSelector<M>) => new TypedEventBus<M>({ retain });

declare const foreign: EventSelector<{ other: void }>;
declare const text: string;
// @ts-expect-error a selector of another map
new TypedEventBus<Events>({ retain: foreign });
// @ts-expect-error any string at all
new TypedEventBus<Events>({ retain: text });
// @ts-expect-error not a selector
new TypedEventBus<Events>({ retain: {} });
// @ts-expect-error a literal pattern that starts as no name does
export const misspelt: TypedEventsOptions = { retain: 'ordr.*' };

// A schema may say less than the payload's type, where the call infers it.
const loose = z.looseObject({ id: z.string() });
declare const opaque: z.ZodType;
TypedEventsModule.forRoot({ schemas: { 'order.created': opaque } });
TypedEventsModule.forRootAsync({ useFactory: () => ({ schemas: { 'order.created': opaque } }) });
TypedEventsModule.forRootAsync({ useFactory: () => ({ schemas: { 'order.created': loose } }) });

// Elsewhere it cannot be told from one that drops a field, which is its subtype.
export const dropping: (typeof loose)['~standard'] = z.object({ id: z.string() })['~standard'];
new TypedEventBus<Events>({ schemas: { 'order.created': loose.extend({ total: z.number() }) } });
new TypedEventBus<Events>({ schemas: { 'order.created': opaque as z.ZodType<Order> } });
