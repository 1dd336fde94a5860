import { Controller, Get } from '@nestjs/common';
import { HealthCheck, HealthCheckService, HealthIndicatorService } from '@nestjs/terminus';
import { redisStreams } from 'nestjs-typed-events/redis';

export const transport = redisStreams({ connection: process.env.REDIS_URL!, prefix: 'shop' });

@Controller('health')
export class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly indicators: HealthIndicatorService,
  ) {}

  @Get()
  @HealthCheck()
  check() {
    return this.health.check([() => this.events()]);
  }

  private async events() {
    const indicator = this.indicators.check('events');
    try {
      const { groups, deadLetters } = await transport.status();
      const late = groups.filter(({ oldestAge }) => oldestAge > 300_000).map(({ group }) => group);
      return late.length > 0 ? indicator.down({ late }) : indicator.up({ deadLetters });
    } catch (error) {
      return indicator.down({ message: (error as Error).message });
    }
  }
}
