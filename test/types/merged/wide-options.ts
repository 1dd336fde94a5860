// Options whose types say less than a literal would, as when they come from configuration.
import {
  type AppEvents,
  type EventSelector,
  TypedEventBus,
  type TypedEventBusOptions,
  TypedEventsModule,
  type TypedEventsOptions,
} from 'nestjs-typed-events';
import * as v from 'valibot';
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

// So it may where nothing is inferred, if the schema's library shows that it keeps the rest.
const looseToo = v.looseObject({ id: v.string() });
new TypedEventBus<Events>({ schemas: { 'order.created': loose } });
new TypedEventBus<Events>({ schemas: { 'order.created': looseToo } });
new TypedEventBus<Events>({ schemas: { 'order.created': opaque } });
new TypedEventBus<Events>({ schemas: { 'order.created': v.unknown() } });
TypedEventsModule.forRoot<Events>({ schemas: { 'order.created': loose } });
TypedEventsModule.forRoot<Events>({ schemas: { 'order.created': opaque } });
export const looseOptions: TypedEventsOptions = { schemas: { 'order.created': loose } };
// @ts-expect-error handlers would lose `total`
new TypedEventBus<Events>({ schemas: { 'order.created': z.object({ id: z.string() }) } });
// @ts-expect-error handlers would lose `total`
new TypedEventBus<Events>({ schemas: { 'order.created': v.object({ id: v.string() }) } });
// @ts-expect-error a loose schema with a field of another type
new TypedEventBus<Events>({ schemas: { 'order.created': z.looseObject({ id: z.number() }) } });
// @ts-expect-error not the payload at all
new TypedEventBus<Events>({ schemas: { 'order.created': z.string() } });
