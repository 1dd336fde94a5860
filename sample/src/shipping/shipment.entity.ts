import { Column, Entity, PrimaryColumn } from 'typeorm';

@Entity('shipments')
export class Shipment {
  @PrimaryColumn('text') orderId!: string;
  @Column('text') status!: 'unpaid' | 'packing' | 'shipped';
}
