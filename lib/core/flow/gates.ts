import type { Gate } from '../delivery/gate.js';
import { BOOLEAN, type Rules } from '../option-rules.js';

/** The listener options that postpone calls. */
export interface FlowSettings {
  readonly defer?: boolean;
}

export const FLOW_RULES: Rules = { defer: BOOLEAN };

const DEFER: Gate = { pass: (_call, invoke) => Promise.resolve().then(invoke) };

/** The gate that these options ask for, if any. */
export function gateFor({ defer }: FlowSettings): Gate | undefined {
  return defer ? DEFER : undefined;
}
