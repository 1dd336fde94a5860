import { Module } from '@nestjs/common';
import { MailServer } from './mail-server.service.js';
import { MailController } from './mail.controller.js';
import { Mail } from './mail.service.js';

@Module({ controllers: [MailController], providers: [Mail, MailServer] })
export class MailModule {}
