import { turn } from '../../support/helpers.js';
import { Driver } from './driver.js';
import type { Program } from './generator.js';
import { Oracle } from './oracle.js';

/** Runs a program against the oracle, closing the oracle at the steps where the real bus closed. */
export class OracleDriver extends Driver {
  constructor(
    program: Program,
    private readonly closedAt: number[],
  ) {
    super(program);
  }

  protected async start(handlers: any[], startup: () => Promise<void>) {
    this.bus = new Oracle(this.program, this.onError, this.emitterListener);
    this.emitter = this.bus.emitter;
    if (this.program.hasDatabase) this.dataSource = this.bus.transactions.dataSource;
    await startup();
    if (this.program.handlers) this.bus.bind(handlers);
  }

  protected close() {}

  protected async settle() {
    await turn();
    if (this.closedAt.includes(this.now)) this.bus.closed();
  }
}
