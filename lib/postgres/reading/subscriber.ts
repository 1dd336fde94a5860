import type { SessionContext } from '../connection/session-context.js';
import { regularExpressionOf, toStoredText } from '../format/stored-text.js';
import type { GroupWorker } from './group-worker.js';

interface SubscribeReply {
  readonly ids: readonly { readonly groupId: number; readonly subscriptionId: number }[];
  /** Whether a new subscription has yet to adopt more of its group's backlog. */
  readonly hasMore: boolean;
}

/** Records this instance's groups and selectors in the database, so that publishers store their events. */
export class Subscriber {
  /** Counts the joins, so that a join during a request leads to another request. */
  private joins = 0;
  private subscribedJoins = 0;
  private hasJoinedDuringStartup = false;
  private currentRequest: Promise<void> | undefined;

  constructor(
    private readonly context: SessionContext,
    private readonly workers: ReadonlyMap<string, GroupWorker>,
    private readonly publishesInFlight: () => Promise<void>,
  ) {}

  get isUpToDate(): boolean {
    return this.subscribedJoins === this.joins;
  }

  noteJoin(): void {
    this.joins++;
    this.hasJoinedDuringStartup ||= this.context.inbox.starting;
  }

  /**
   * Resolves when all selectors are subscribed. Subscribing again marks them as in use, and
   * recreates those that `retire()` has removed.
   */
  async subscribe(): Promise<void> {
    if (this.joins === 0) return;
    do {
      this.currentRequest ??= this.sendRequest().finally(() => (this.currentRequest = undefined));
      await this.currentRequest;
    } while (!this.isUpToDate);
  }

  private async sendRequest(): Promise<void> {
    // A publish in flight cannot see a new subscription. Once stored, its event is in the startup
    // buffer, from which the subscription is filled.
    await this.publishesInFlight();
    const { joins } = this;
    const wanted = [...this.workers.values()].flatMap((worker) =>
      Array.from(worker.subscriptions.keys(), (selector) => ({ worker, selector })),
    );
    const subscriptions = wanted.map(({ worker, selector }) => ({
      group: toStoredText(worker.name),
      selector: toStoredText(selector),
      pattern: regularExpressionOf(selector),
    }));
    const { database, instance } = this.context;
    const request = { instance, subscriptions, isStarting: this.hasJoinedDuringStartup };
    let reply: SubscribeReply;
    do {
      reply = await database.call('subscribe', request);
    } while (reply.hasMore);
    wanted.forEach(({ worker, selector }, index) => {
      const { groupId, subscriptionId } = reply.ids[index]!;
      worker.id = groupId;
      if (worker.subscriptions.has(selector)) worker.subscriptions.set(selector, subscriptionId);
    });
    for (const worker of this.workers.values()) worker.refresh();
    this.subscribedJoins = joins;
    if (this.isUpToDate) this.hasJoinedDuringStartup = false;
  }
}
