import type { TransportInbox } from '../core/index.js';

interface Session {
  readonly inbox: TransportInbox;
  /** Whether the first attempt to connect has failed. A failed session never tries again. */
  readonly hasFailed: boolean;
  /** Rejects unless the bus can publish and read. */
  checkHealth(): Promise<void>;
}

/** The sessions that buses have opened on one transport, and have not closed. */
export class OpenSessions {
  /** The name of every bus that has ever opened the transport. */
  readonly buses = new Set<string>();
  private readonly sessions = new Set<Session>();

  /** @param create Is given the function that the session must call when it closes. */
  add<Opened extends Session>(create: (onClose: () => void) => Opened): Opened {
    const session: Opened = create(() => this.sessions.delete(session));
    const { bus } = session.inbox;
    this.buses.add(bus);
    // Forget this bus's sessions that failed to connect. Nest never closes an app whose bootstrap
    // failed, so each new bootstrap attempt would otherwise leave a failed session behind.
    for (const old of this.sessions) {
      if (old.hasFailed && old.inbox.bus === bus) this.sessions.delete(old);
    }
    this.sessions.add(session);
    return session;
  }

  /** Checks the sessions of the bus named `bus`, or else all sessions. */
  async checkHealth(bus: string | undefined): Promise<void> {
    const chosen = [...this.sessions].filter(({ inbox }) => bus === undefined || inbox.bus === bus);
    await Promise.all(chosen.map((session) => session.checkHealth()));
  }
}
