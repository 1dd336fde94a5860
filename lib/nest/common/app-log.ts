import { Logger } from '@nestjs/common';
import { dropsErrors, isBufferingLogs, isTestingLogger } from './nest-internals.js';

const CONTEXT = 'TypedEvents';

/**
 * Nest's logger. What means that an event is lost is an error, since the logger of a testing module
 * drops all else. If the app has turned its logger off, errors go to the console.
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

  /** A warning that must be seen although startup may never end, and so never flush a log buffer. */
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
