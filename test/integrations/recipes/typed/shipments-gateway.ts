import { ParseIntPipe } from '@nestjs/common';
import {
  ConnectedSocket,
  MessageBody,
  SubscribeMessage,
  WebSocketGateway,
  WebSocketServer,
} from '@nestjs/websockets';
import { type AppEvents, OnEvent } from 'nestjs-typed-events';
import type { Server, Socket } from 'socket.io';

declare module 'nestjs-typed-events' {
  interface AppEvents {
    'order.shipped': { orderId: number; parcel: string };
  }
}

@WebSocketGateway()
export class ShipmentsGateway {
  @WebSocketServer() private readonly server!: Server;

  @SubscribeMessage('watch')
  async watch(@MessageBody(ParseIntPipe) orderId: number, @ConnectedSocket() client: Socket) {
    await client.join(`order:${orderId}`);
    return 'watching'; // the acknowledgement that the client receives
  }

  @OnEvent('order.shipped')
  forward(shipment: AppEvents['order.shipped']) {
    // With "local", a socket.io adapter does not send other instances a second copy.
    this.server.local.to(`order:${shipment.orderId}`).emit('shipped', shipment);
  }
}
