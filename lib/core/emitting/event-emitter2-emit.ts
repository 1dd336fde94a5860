import type { DirectEmitOrigin } from '../joining/event-emitter2-bridge.js';
import { AwaitedEmit } from './awaited-emit.js';

/**
 * An event that was emitted directly on a supplied EventEmitter2. The bus returns a promise to the
 * emitter, which `emitAsync` awaits and `emit` drops.
 */
export class EventEmitter2Emit extends AwaitedEmit {
  declare private origin: DirectEmitOrigin;

  /**
   * Sends the event through the bus. A pipeline error, such as a schema failure, is thrown to the
   * code that emitted, as with any supplied emitter.
   */
  relay(origin: DirectEmitOrigin): Promise<unknown> {
    this.origin = origin;
    this.dependencies.pipeline.send(this);
    return this.promise();
  }

  /**
   * False, because code that calls the emitter directly is not told about handlers that are not
   * bound yet.
   */
  override get isAwaited(): boolean {
    return false;
  }

  /**
   * Whether a failure will reach the code that emitted. The emitter passes on only its first
   * failure, which may come from one of the emitter's own listeners.
   */
  override get takesFailures(): boolean {
    const { origin, outcome } = this;
    if (origin.hasForeignListeners) return false;
    return outcome ? outcome.promise.awaited === true : !origin.isPlainEmit();
  }

  override forward(): void {}

  /**
   * The bus gets a single slot in the emitter's results, so a lone listener's result is returned
   * without an array.
   */
  protected override value(): unknown {
    const results = super.value() as unknown[];
    return results.length > 1 ? results : results[0];
  }
}
