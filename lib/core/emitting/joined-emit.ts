import { AwaitedEmit } from './awaited-emit.js';
import type { Pipeline } from './pipeline.js';

/**
 * An event that was emitted straight on a fully joined emitter. The emitter's `emitAsync` awaits
 * the promise that this gives it, and its `emit` drops that.
 */
export class JoinedEmit extends AwaitedEmit {
  private isPlainEmit: () => boolean = () => false;

  /** What the bus refuses is thrown to whoever emitted, as with any supplied emitter. */
  relay(pipeline: Pipeline, isPlainEmit: () => boolean): Promise<unknown> {
    this.isPlainEmit = isPlainEmit;
    pipeline.send(this);
    return this.promise();
  }

  /** The emitter's own caller is not told of handlers that are not bound yet. */
  override get awaited(): boolean {
    return false;
  }

  override forward(): void {}

  /** The emitter has one place among its results for the bus, so a lone listener fills it. */
  protected override value(): unknown {
    const results = super.value() as unknown[];
    return results.length > 1 ? results : results[0];
  }

  protected override isForCaller(index: number): boolean {
    return super.isForCaller(index) && (this.outcome?.promise.awaited ?? !this.isPlainEmit());
  }
}
