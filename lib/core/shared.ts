// General helpers that do not depend on a bus, and that every layer may import.
export type { Args, Envelope, Name } from './common/envelope.js';
export type { CallContext, TransactionAction } from './observing/bus-hooks.js';
export {
  ANY,
  BOOLEAN,
  check,
  checkOptions,
  COUNT,
  DURATION,
  FUNCTION,
  type ValidationRule,
  type ValidationRules,
  TEXT,
} from './common/option-rules.js';
export { coversAny, isPattern, parseSelector } from './common/selector.js';
export { fullStack, runChainedTo } from './support/async-stack.js';
export { type CallSite, hasFrameOf } from './support/call-site.js';
export { onTimeout } from './support/cancellation.js';
export { describeFailure } from './support/describe-failure.js';
export { LinkedList } from './support/linked-list.js';
export { backgroundTimer, nextTurn, realTimer, resolvesWithin } from './support/platform.js';
export {
  joinTruncated,
  escapeText,
  quote,
  quoteAll,
  describeValue,
  showPath,
} from './support/text.js';
export { isError, isObject, isPlainObject, noop } from './support/values.js';
