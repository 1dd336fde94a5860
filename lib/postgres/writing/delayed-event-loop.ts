import { BackgroundLoop } from '../connection/background-loop.js';
import type { SessionContext } from '../connection/session-context.js';
import type { Notifier } from './notifier.js';

interface ReleaseReply {
  /** The groups that were given events, or `null` if no event was due. */
  readonly groupIds: number[] | null;
  /** The time in ms until the next delayed event is due, or `null` if there is none. */
  readonly nextDueIn: number | null;
}

/** Returns the loop that publishes delayed events when they fall due. Every instance runs one. */
export function delayedEventLoop(context: SessionContext, notifier: Notifier): BackgroundLoop {
  return new BackgroundLoop(context, async () => {
    const { groupIds, nextDueIn } = await context.database.call<ReleaseReply>(
      'release_due_events',
      {},
    );
    if (groupIds !== null) notifier.announce({ groupIds, hasDelayed: false });
    return nextDueIn ?? undefined;
  });
}
