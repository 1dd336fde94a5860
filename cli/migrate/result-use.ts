import type { LibraryCall } from '../app/call-parser.js';
import { ts } from '../app/compiler.js';
import { outerExpression } from '../app/syntax.js';

/**
 * Whether the surrounding code uses the result of a call to the emitter.
 *
 * The result of `emitAsync()` is the awaited array, so a bare `await` is not a use. Other methods,
 * such as `on()`, return the emitter for chaining. An arrow function such as
 * `(resolve) => emitter.once(name, resolve)` returns the emitter only incidentally, so that is not
 * a use either.
 */
export function usesResult({ method, call }: Pick<LibraryCall, 'method' | 'call'>): boolean {
  let consumer = outerExpression(call).parent;
  if (method === 'emitAsync') {
    if (ts.isAwaitExpression(consumer)) consumer = outerExpression(consumer).parent;
  } else if (ts.isArrowFunction(consumer)) {
    return false;
  }
  return !ts.isExpressionStatement(consumer) && !ts.isVoidExpression(consumer);
}
