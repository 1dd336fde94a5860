import { quote } from '../core/shared.js';
import type { Context } from './context.js';
import { partsOf } from './format.js';
import { TIDY } from './scripts/stream.js';

/** Redis trims whole nodes of up to 100 entries, so the stream may be this much too long. */
const SLACK = 200;

/** A group is named when it has held the trim at this many ticks in a row. */
const PATIENCE = 3;

/** Trims the stream at each tick, and names a group that keeps it from that. */
export class Trimmer {
  private holder: string | undefined;
  private ticks = 0;
  /** The groups that have been named since the stream was last short enough. */
  private readonly named = new Set<string>();

  constructor(private readonly context: Context) {}

  async tick(): Promise<void> {
    const { commands, settings } = this.context;
    const [length, lane] = await commands.run<[number, Buffer]>(TIDY, [settings.maxLength]);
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
