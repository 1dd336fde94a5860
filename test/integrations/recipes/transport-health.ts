import { Controller, Get, Module } from '@nestjs/common';
import {
  HealthCheck,
  HealthCheckService,
  HealthIndicatorService,
  TerminusModule,
} from '@nestjs/terminus';
import { TypedEventsModule } from 'nestjs-typed-events';
import { postgresOutbox } from 'nestjs-typed-events/postgres';

// The controller and forRoot() share this one object.
export const transport = postgresOutbox({ connection: process.env.DATABASE_URL! });

@Controller('health')
export class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly indicators: HealthIndicatorService,
  ) {}

  @Get()
  @HealthCheck()
  check() {
    return this.health.check([() => this.checkTransport()]);
  }

  private async checkTransport() {
    const indicator = this.indicators.check('events');
    try {
      const { groups, deadLetters } = await transport.status();
      // A group is late if its oldest unhandled event is more than five minutes old.
      const late = groups.filter(({ oldestAge }) => oldestAge > 300_000).map(({ group }) => group);
      return late.length > 0 ? indicator.down({ late }) : indicator.up({ deadLetters });
    } catch (error) {
      return indicator.down({ message: (error as Error).message });
    }
  }
}

@Module({
  imports: [TerminusModule, TypedEventsModule.forRoot({ transport })],
  controllers: [HealthController],
})
export class AppModule {}
