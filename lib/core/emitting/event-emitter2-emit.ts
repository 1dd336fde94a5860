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
   * Always false, so that an emit made directly on the emitter during startup does not trigger the
   * warning that an awaited emit resolved before the `@OnEvent` handlers were bound.
   */
  override get isAwaited(): boolean {
    return false;
  }

  /**
   * Whether a bus listener's failure is certain to reach the code that emitted. False if the
   * emitter also has listeners of its own, because its `emitAsync` rejects with only the first
   * error, which may come from one of those listeners.
   */
  override get takesFailures(): boolean {
    const { origin, outcome } = this;
    if (origin.hasForeignListeners) return false;
    return outcome ? outcome.promise.awaited === true : !origin.isPlainEmit();
  }

  override forward(): void {}

  /**
   * Returns the result of a single listener as is, and the results of several as an array, because
   * the whole bus is only one entry in the results of the emitter's `emitAsync`.
   */
  protected override value(): unknown {
    const results = super.value() as unknown[];
    return results.length > 1 ? results : results[0];
  }
}
