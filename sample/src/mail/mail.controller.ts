import { Controller, Get } from '@nestjs/common';
import { MailServer, type Receipt } from './mail-server.service.js';

@Controller('mail')
export class MailController {
  constructor(private readonly server: MailServer) {}

  @Get()
  list(): Receipt[] {
    return [...this.server.sent.values()];
  }
}
