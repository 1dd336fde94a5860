import { Module } from '@nestjs/common';
import { Payments } from './payments.service.js';

@Module({ providers: [Payments] })
export class PaymentsModule {}
