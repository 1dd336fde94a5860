// Helpers that know nothing of a bus, for every layer.
export type { Args, Envelope, Name } from './common/envelope.js';
export type { CallContext, Holding } from './observing/bus-hooks.js';
export {
  ANY,
  BOOLEAN,
  check,
  checkOptions,
  COUNT,
  DURATION,
  FUNCTION,
  type Rule,
  type Rules,
  TEXT,
} from './common/option-rules.js';
export { coversAny, isPattern, parseSelector } from './common/selector.js';
export { fullStack, runChainedTo } from './support/async-stack.js';
export { type CallSite, passesThrough } from './support/call-site.js';
export { onTimeout } from './support/cancellation.js';
export { describeFailure } from './support/describe-failure.js';
export { LinkedList } from './support/linked-list.js';
export { inBackground, nextTurn, realTime, within } from './support/platform.js';
export { abridge, escapeText, quote, quoteAll, show, showPath } from './support/text.js';
export { isError, isObject, isPlainObject, noop } from './support/values.js';
