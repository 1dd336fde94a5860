import { quote } from '../../core/shared.js';
import type { Context } from '../connection/context.js';
import { partsOf } from '../format/format.js';
import { TIDY } from '../scripts/stream.js';

/**
 * Redis trims whole nodes of up to 100 entries, so the stream may exceed `maxLength` by this many
 * entries.
 */
const SLACK = 200;

/** Warn about a group after it has blocked trimming for this many consecutive ticks. */
const PATIENCE = 3;

type TidyReply = [length: number, lane: Buffer, hasMore: number];

/**
 * At each tick, requeues due retries, trims the stream, and warns about a group that blocks
 * trimming.
 */
export class Trimmer {
  private holder: string | undefined;
  private ticks = 0;
  /** The groups that have been warned about since the stream was last within `maxLength`. */
  private readonly named = new Set<string>();

  constructor(private readonly context: Context) {}

  async tick(): Promise<void> {
    const { commands, settings } = this.context;
    const [length, lane, hasMore] = await commands.run<TidyReply>(TIDY, [settings.maxLength]);
    if (hasMore === 1) return this.tick();
    if (length <= settings.maxLength + SLACK) {
      this.holder = undefined;
      return this.named.clear();
    }
    const [group, selector = ''] = partsOf(lane.toString());
    this.ticks = group === this.holder ? this.ticks + 1 : 1;
    this.holder = group;
    if (this.ticks < PATIENCE || this.named.has(group)) return;
    this.named.add(group);
    this.context.warn(
      `The stream holds ${length} events, more than "maxLength" (${settings.maxLength}), because the ` +
        `group ${quote(group)} has yet to get through ${quote(selector)}. Run more of its ` +
        'handlers or, if it is no longer used, remove it with transport.retire().',
    );
  }
}
