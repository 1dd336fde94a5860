import { Controller, Get } from '@nestjs/common';
import { Mail, type Receipt } from './mail.service.js';

@Controller('mail')
export class MailController {
  constructor(private readonly mail: Mail) {}

  @Get()
  list(): Receipt[] {
    return [...this.mail.sent.values()];
  }
}
