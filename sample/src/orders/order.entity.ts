import { Column, Entity, PrimaryColumn } from 'typeorm';

@Entity('orders')
export class Order {
  @PrimaryColumn('text') id!: string;
  @Column('text') sku!: string;
  @Column('integer') quantity!: number;
  @Column('text') email!: string;
  @Column('text') status!: 'created' | 'paid';
}
