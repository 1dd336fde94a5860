import type { Client } from 'pg';
import { noop } from '../../core/shared.js';
import { ANY_WORK, decodeNotification, type NewWork } from '../format/notification.js';
import { BackgroundLoop } from './background-loop.js';
import type { SessionContext } from './session-context.js';

/** Keeps one connection listening for the notifications of other instances. */
export class NotificationListener {
  private client: Client | undefined;
  private readonly reconnects: BackgroundLoop;

  constructor(
    private readonly context: SessionContext,
    private readonly onWork: (work: NewWork) => void,
  ) {
    this.reconnects = new BackgroundLoop(context, () => this.connect());
  }

  /** Does nothing if already connected, or if the option `listen` is false. */
  async connect(): Promise<void> {
    const { database, channel, instance, settings } = this.context;
    if (this.client !== undefined || !settings.listen) return;
    const client = database.createClient();
    client.on('error', () => this.disconnect(client));
    client.on('notification', ({ payload = '' }) => {
      const work = decodeNotification(payload);
      if (work.sender !== instance) this.onWork(work);
    });
    this.client = client;
    try {
      await database.withTimeout(client.connect(), 'no connection');
      await database.withTimeout(client.query(`listen ${channel}`), 'no answer');
    } catch (error) {
      this.disconnect(client);
      throw error;
    }
    (client as Client & { unref(): void }).unref();
    // Notifications that were sent while no connection was listening are lost.
    this.onWork(ANY_WORK);
  }

  /** Reconnects in the background if the connection has been lost. */
  tick(): void {
    this.reconnects.wake();
  }

  async close(): Promise<void> {
    await this.reconnects.stop();
    if (this.client) this.disconnect(this.client);
  }

  private disconnect(client: Client): void {
    if (this.client === client) this.client = undefined;
    client.end().catch(noop);
  }
}
