import type { Args, Delivery, Name } from '../envelope.js';
import { type Link, linkOf } from '../support/linked-list.js';
import type { Activity, Named, Work } from './activity.js';

/** How many records are kept for reuse. */
const POOL_LIMIT = 256;

const NOBODY_YET: Named = { handler: '' };

export type Report = (
  error: unknown,
  handler: string,
  name: Name,
  args: Args,
  delivery: Delivery | undefined,
) => void;

/** A listener's promise, and what a report of its failure would need. */
class Call implements Work {
  name: Name = '';
  running = NOBODY_YET;
  payload: unknown = undefined;
  args: Args | undefined = undefined;
  delivery: Delivery | undefined = undefined;
  readonly link: Link<Work> = linkOf(this);
  readonly succeeded: () => void;
  readonly failed: (error: unknown) => void;

  constructor(report: Report, finish: (call: Call) => void) {
    this.succeeded = () => finish(this);
    this.failed = (error) => {
      report(error, this.running.handler, this.name, this.args ?? [this.payload], this.delivery);
      finish(this);
    };
  }
}

/**
 * Follows the promises of listeners that no caller awaits. Most real listeners are such, so the
 * records and their callbacks are reused, and a call allocates only what its one `then` does.
 */
export class UnawaitedCalls {
  private readonly pool: Call[] = [];

  constructor(
    private readonly activity: Activity,
    private readonly report: Report,
  ) {}

  /** @param args All the arguments. Left out where the payload is the only one. */
  follow(
    result: PromiseLike<unknown>,
    listener: Named,
    name: Name,
    payload: unknown,
    args?: Args,
    delivery?: Delivery,
  ): Link<Work> {
    const call = this.pool.pop() ?? new Call(this.report, this.finish);
    Promise.resolve(result).then(call.succeeded, call.failed);
    call.name = name;
    call.running = listener;
    call.payload = payload;
    call.args = args;
    call.delivery = delivery;
    return this.activity.resume(call.link);
  }

  private readonly finish = (call: Call): void => {
    this.activity.end(call.link);
    call.payload = call.args = call.delivery = undefined;
    call.running = NOBODY_YET;
    if (this.pool.length < POOL_LIMIT) this.pool.push(call);
  };
}
