import { Controller, Get, Module } from '@nestjs/common';
import {
  HealthCheck,
  HealthCheckService,
  HealthIndicatorService,
  TerminusModule,
} from '@nestjs/terminus';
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
    // 5,000 is half of the default maxQueued, the limit at which a handler drops events.
    const overloaded = statsOf(this.events).filter(({ waiting }) => waiting > 5000);
    const result = overloaded.length > 0 ? indicator.down({ overloaded }) : indicator.up();
    return this.health.check([() => result]);
  }
}

@Module({ imports: [TerminusModule], controllers: [ReadinessController] })
export class ReadinessModule {}
