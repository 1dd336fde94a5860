import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import { Module } from '@nestjs/common';
import {
  Args,
  Field,
  GraphQLModule,
  Int,
  ObjectType,
  Query,
  Resolver,
  Subscription,
} from '@nestjs/graphql';
import { TypedEventBus } from 'nestjs-typed-events';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'order.shipped': { orderId: number; parcel: string };
  }
}

@ObjectType()
class Shipment {
  @Field(() => Int) orderId!: number;
  @Field() parcel!: string;
}

@Resolver()
export class ShipmentsResolver {
  constructor(private readonly events: TypedEventBus) {}

  // Without "resolve", GraphQL expects a payload of the form { orderShipped: … }.
  @Subscription(() => Shipment, { resolve: (shipment: Shipment) => shipment })
  orderShipped(@Args('orderId', { type: () => Int }) orderId: number) {
    return this.events.iterate('order.shipped', { match: { orderId } });
  }

  // A schema needs at least one query. Leave this out if your app has one.
  @Query(() => String)
  ping() {
    return 'pong';
  }
}

@Module({
  imports: [
    GraphQLModule.forRoot<ApolloDriverConfig>({
      driver: ApolloDriver,
      autoSchemaFile: true,
      subscriptions: { 'graphql-ws': true },
      stopOnApplicationShutdown: true,
    }),
  ],
  providers: [ShipmentsResolver],
})
export class ShipmentsModule {}
