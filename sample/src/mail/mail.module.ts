import { Module } from '@nestjs/common';
import { MailController } from './mail.controller.js';
import { Mail } from './mail.service.js';

@Module({ controllers: [MailController], providers: [Mail] })
export class MailModule {}
