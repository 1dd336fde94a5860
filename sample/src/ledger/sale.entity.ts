import { Column, Entity, PrimaryColumn } from 'typeorm';

@Entity('sales')
export class Sale {
  @PrimaryColumn('text') orderId!: string;
  @Column('integer') cents!: number;
}
