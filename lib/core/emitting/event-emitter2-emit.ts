import type { DirectEmitOrigin } from '../joining/event-emitter2-bridge.js';
import { AwaitedEmit } from './awaited-emit.js';

/**
 * An event that was emitted straight on a fully joined emitter. The emitter's `emitAsync` awaits
 * the promise that this gives it, and its `emit` drops that.
 */
export class EventEmitter2Emit extends AwaitedEmit {
  declare private origin: DirectEmitOrigin;

  /** What the bus refuses is thrown to whoever emitted, as with any supplied emitter. */
  relay(origin: DirectEmitOrigin): Promise<unknown> {
    this.origin = origin;
    this.dependencies.pipeline.send(this);
    return this.promise();
  }

  /** The emitter's own caller is not told of handlers that are not bound yet. */
  override get isAwaited(): boolean {
    return false;
  }

  /** The emitter passes on its first failure only, which may be that of a listener of its own. */
  override get takesFailures(): boolean {
    const { origin, outcome } = this;
    if (origin.hasForeignListeners) return false;
    return outcome ? outcome.promise.awaited === true : !origin.isPlainEmit();
  }

  override forward(): void {}

  /** The emitter has one place among its results for the bus, so a lone listener fills it. */
  protected override value(): unknown {
    const results = super.value() as unknown[];
    return results.length > 1 ? results : results[0];
  }
}
