import type { TransportError } from '../../core/index.js';
import { isConnectionFailure, toTransportError } from './failure.js';

/** Tracks which background tasks are failing, and reports each fault once rather than at each try. */
export class HealthMonitor {
  private readonly failures = new Map<object, TransportError>();
  /** The faults that have been reported since all tasks last worked. */
  private readonly reported = new Set<string>();

  constructor(private readonly report: (error: TransportError) => void) {}

  /** The last error of a task that has not succeeded since, if there is such a task. */
  get failure(): TransportError | undefined {
    const [first] = this.failures.values();
    return first;
  }

  recordFailure(task: object, cause: unknown): void {
    const isOutage = isConnectionFailure(cause);
    const error = isOutage
      ? toTransportError('Lost the connection to', cause, 'Reconnecting.')
      : toTransportError('A statement failed on', cause);
    this.failures.set(task, error);
    const fault = isOutage ? 'outage' : error.message;
    if (this.reported.has(fault)) return;
    this.reported.add(fault);
    this.report(error);
  }

  recordSuccess(task: object): void {
    this.failures.delete(task);
    if (this.failures.size === 0) this.reported.clear();
  }
}
