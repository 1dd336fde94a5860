import { CallSite } from './call-site.js';

// All that is decided by the text of a stack trace is in this file. Each case keeps a promise that
// no state can, and is tested on each supported version of Nest and Node.

/** Whether EventEmitter2 calls `relay` from its `emit`. It does nothing else to tell that from `emitAsync`. */
export function isCalledByEmit(relay: object): boolean {
  return /\.emit \(/.test(new CallSite(relay).caller);
}
