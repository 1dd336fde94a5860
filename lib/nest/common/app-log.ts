import { Logger } from '@nestjs/common';
import { dropsErrors, isBufferingLogs, isTestingLogger } from './nest-internals.js';

const CONTEXT = 'TypedEvents';

/**
 * Wraps Nest's logger. A message about a lost event is logged as an error, because a testing
 * module's logger drops all other levels. If the app has disabled logging, errors go to the
 * console.
 */
export class AppLog {
  private readonly logger = new Logger(CONTEXT);

  error(message: string): void {
    if (dropsErrors(this.logger)) console.error(`[${CONTEXT}] ${message}`);
    else this.logger.error(message);
  }

  warn(message: string): void {
    this.logger.warn(message);
  }

  /**
   * Logs a warning that stays visible even if startup hangs, in which case Nest never flushes
   * buffered logs.
   */
  warnDuringStartup(message: string): void {
    if (isBufferingLogs()) console.warn(`[${CONTEXT}] ${message}`);
    else if (isTestingLogger(this.logger)) this.logger.error(message);
    else this.logger.warn(message);
  }

  log(message: string): void {
    this.logger.log(message);
  }

  debug(message: string): void {
    this.logger.debug(message);
  }
}
