import type { Server } from 'node:http';

const OPEN_RESPONSE_ADVICE =
  'That may be a slow request. It may also be a server-sent events feed that has a heartbeat or is built ' +
  'on fromEvent(bus), and so never ends. Build a feed on bus.observe(), and end its heartbeat with that. ' +
  'Or create the app with "forceCloseConnections: true", which also cuts off slow requests.';

const CLOSING_HOOK_ADVICE =
  'If one of those is a server-sent events feed, it stays open, since streams end only after the hooks. ' +
  'With Apollo, set "stopOnApplicationShutdown: true" in the options of GraphQLModule. ' +
  'With GraphQL subscriptions, that option needs @nestjs/graphql 14.2 or later.';

/**
 * Monitors the app's HTTP server during shutdown, to explain what keeps the server from closing.
 */
export class HttpServerMonitor {
  /** The number of open connections at the last `check`. */
  private openConnections = 0;

  constructor(private readonly getServer: () => Partial<Server> | undefined) {}

  /** Whether the server has begun to close, and waits for open connections. */
  get isHeldOpen(): boolean {
    return this.openConnections > 0 && this.getServer()?.listening === false;
  }

  check(isClosing: boolean): void {
    const server = this.getServer();
    // Node closes only the connections that are idle when the server begins to close. A connection
    // whose response ends later would keep the server open until the keep-alive timeout.
    if (isClosing) server?.closeIdleConnections?.();
    server?.getConnections?.((_error, count) => (this.openConnections = count));
  }

  describeOpenResponses(elapsed: number): string {
    return (
      `The HTTP server has not closed after ${Math.round(elapsed)} ms, because responses are still open on ` +
      `${this.openConnections} of its connections. ${OPEN_RESPONSE_ADVICE}`
    );
  }

  describeClosingHook(hook: string): string {
    return `One of the ${hook} hooks is closing the HTTP server, and waits for its open responses. ${CLOSING_HOOK_ADVICE}`;
  }
}
