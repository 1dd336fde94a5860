import { quote } from '../../core/shared.js';
import type { SessionContext } from '../connection/session-context.js';
import { parseConsumerGroup } from '../format/format.js';
import { REQUEUE_AND_TRIM } from '../scripts/stream.js';

/**
 * Redis trims whole nodes of up to 100 entries, so the stream may exceed `maxLength` by this many
 * entries.
 */
const TRIM_TOLERANCE = 200;

/** Warn about a group after it has blocked trimming for this many consecutive ticks. */
const TICKS_BEFORE_WARNING = 3;

type TrimReply = [length: number, consumerGroup: Buffer, hasMore: number];

/**
 * At each tick, requeues due retries, trims the stream, and warns about a group that blocks
 * trimming.
 */
export class StreamMaintenance {
  private blockingGroup: string | undefined;
  private ticks = 0;
  /** The groups that have been warned about since the stream was last within `maxLength`. */
  private readonly warnedGroups = new Set<string>();

  constructor(private readonly context: SessionContext) {}

  async tick(): Promise<void> {
    const { commands, settings } = this.context;
    const [length, consumerGroup, hasMore] = await commands.runScript<TrimReply>(REQUEUE_AND_TRIM, [
      settings.maxLength,
    ]);
    if (hasMore === 1) return this.tick();
    if (length <= settings.maxLength + TRIM_TOLERANCE) {
      this.blockingGroup = undefined;
      return this.warnedGroups.clear();
    }
    const [group, selector = ''] = parseConsumerGroup(consumerGroup.toString());
    this.ticks = group === this.blockingGroup ? this.ticks + 1 : 1;
    this.blockingGroup = group;
    if (this.ticks < TICKS_BEFORE_WARNING || this.warnedGroups.has(group)) return;
    this.warnedGroups.add(group);
    this.context.warn(
      `The stream holds ${length} events, more than "maxLength" (${settings.maxLength}), because the ` +
        `group ${quote(group)} has yet to get through ${quote(selector)}. Run more of its ` +
        'handlers or, if it is no longer used, remove it with transport.retire().',
    );
  }
}
