import { Controller, Get } from '@nestjs/common';
import { HealthCheck, HealthCheckService, HealthIndicatorService } from '@nestjs/terminus';
import { statsOf, TypedEventBus } from 'nestjs-typed-events';

@Controller('ready')
export class ReadinessController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly indicators: HealthIndicatorService,
    private readonly events: TypedEventBus,
  ) {}

  @Get()
  @HealthCheck()
  check() {
    const indicator = this.indicators.check('handlers');
    // Half of the 10,000 events at which a handler overflows.
    const overloaded = statsOf(this.events).filter(({ waiting }) => waiting > 5000);
    const result = overloaded.length > 0 ? indicator.down({ overloaded }) : indicator.up();
    return this.health.check([() => result]);
  }
}
