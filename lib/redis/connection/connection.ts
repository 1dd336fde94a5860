import { performance } from 'node:perf_hooks';
import { type Cluster, Redis } from 'ioredis';
import type { TransportError } from '../../core/index.js';
import { backgroundTimer, noop, realTimer } from '../../core/shared.js';
import { isCluster, unrefClient, optionsOf, FORCED_OPTIONS } from './client-options.js';
import { findPrimary, redirectionOf } from './cluster.js';
import { toTransportError, isConnectionClosedError } from './failure.js';
import { type Keys, keysOf } from '../format/format.js';
import type { Settings } from './options.js';
import { ResponseTimer } from '../../transport/response-timer.js';

export type Argument = string | number | Buffer;

/** The ms between retries of a command while its hash slot is migrating. */
const MIGRATION_RETRY_DELAY = 25;

/** The extra settings and callbacks of a connection that belongs to a running bus. */
export interface SessionConnectionOptions {
  /** How long a blocking command on this connection may take, in ms, on top of `timeout`. */
  readonly blockFor: number;
  onReady(): void;
  onLost(): void;
  /** Called when the server turns out to be a replica, as after a failover. */
  onDemoted(): void;
}

/** One Redis connection, opened by the transport and tied to the keys of one bus. */
export class Connection {
  readonly keys: Keys;
  /** The number of times that the connection has become ready. A change reveals a reconnect. */
  epoch = 0;
  private readonly client: Redis;
  private readonly keyList: string[];
  private readonly scripts = new Map<string, string>();
  private readonly waiters = new Set<() => void>();
  private readonly cluster: Cluster | undefined;
  private readonly responseTimer: ResponseTimer;
  private isLocated = false;
  private hasMoved = false;
  private attempts = 0;
  private stopRetrying: () => void = noop;
  private isUp = false;
  private commandsInFlight = 0;
  private lastError: unknown;
  private selectError: unknown;
  private demotions = 0;
  private closed = false;

  /**
   * A running bus passes `sessionOptions`. The socket is then unref'd, so that the
   * `TransportSession` alone decides whether the process stays alive.
   */
  constructor(
    private readonly settings: Settings,
    bus: string,
    private readonly sessionOptions?: SessionConnectionOptions,
  ) {
    const given = optionsOf(settings.connection);
    this.cluster = isCluster(settings.connection) ? settings.connection : undefined;
    this.keys = keysOf((given.keyPrefix ?? '') + settings.prefix, bus, !!this.cluster);
    this.keyList = Object.values(this.keys);
    this.client = new Redis({
      ...given,
      ...FORCED_OPTIONS,
      connectTimeout: settings.timeout,
      sentinelCommandTimeout: given.sentinelCommandTimeout ?? settings.timeout,
      failoverDetector: sessionOptions !== undefined,
      reconnectOnError: (error) => this.detectDemotion(error),
      // In a cluster, let the client end instead of retrying, so that `connect` looks up the node
      // again.
      retryStrategy: () => (this.cluster ? null : this.nextDelay()),
    });
    const responseTimeout = settings.timeout + (sessionOptions?.blockFor ?? 0);
    this.responseTimer = new ResponseTimer(responseTimeout, () =>
      this.dropIfUnresponsive(responseTimeout),
    );
    this.listen();
    if (sessionOptions) unrefClient(this.client);
  }

  get isReady(): boolean {
    // Also check that the socket is writable. Until a dead socket emits "close", ioredis reports
    // "ready" but rejects every command at once, so a retrying caller would loop without ever
    // letting the "close" event fire.
    return this.isUp && this.client.status === 'ready' && this.client.stream.writable;
  }

  /**
   * Whether the connection uses Sentinel or Cluster, and so reconnects to the new primary after a
   * failover. Only then does the writer check for lost events and resend them.
   */
  get followsFailover(): boolean {
    return Boolean(this.cluster ?? this.client.options.sentinels);
  }

  /**
   * Whether pipelined commands are sure to run in order. False in a cluster, where a node may
   * redirect one command but run the next.
   */
  get keepsPipelineOrder(): boolean {
    return this.cluster === undefined;
  }

  /**
   * Connects, and rejects if the first attempt fails. After that, a lost connection is retried
   * forever.
   */
  async open(): Promise<void> {
    let failure: unknown;
    this.connect().catch((error: unknown) => {
      failure = error;
      this.wake();
    });
    if (await this.whenReady(this.settings.timeout)) return;
    throw this.failure(
      this.selectError
        ? `Cannot select database ${this.client.options.db} of`
        : 'Cannot connect to',
      this.lastError ?? failure ?? new Error(`no answer in ${this.settings.timeout} ms`),
      'Check that it runs, and the "connection" option.',
    );
  }

  /** Waits up to `timeout` ms for the connection to be ready, and resolves with whether it is. */
  async whenReady(timeout: number): Promise<boolean> {
    if (!this.isReady && timeout > 0) await this.sleep(timeout);
    return this.isReady;
  }

  /** Waits for `delay` ms, or less if the connection comes up or is closed. */
  sleep(delay: number): Promise<void> {
    if (this.closed) return Promise.resolve();
    return new Promise((resolve) => {
      const done = (): void => {
        stopTimer();
        this.waiters.delete(done);
        resolve();
      };
      const stopTimer = (this.sessionOptions ? backgroundTimer : realTimer)(done, delay);
      this.waiters.add(done);
    });
  }

  /** Sends a command. Strings in the reply come as buffers. */
  call<Reply>(command: string, ...args: Argument[]): Promise<Reply> {
    return this.execute(() => this.client.callBuffer(command, args) as Promise<Reply>);
  }

  /**
   * Runs a script with EVALSHA. Order is not guaranteed: if Redis has not cached the script,
   * ioredis resends it in full, and a later command may run first.
   */
  runScript<Reply>(lua: string, args: readonly Argument[], extraKey?: string): Promise<Reply> {
    const keys = extraKey === undefined ? this.keyList : [...this.keyList, extraKey];
    if (!this.scripts.has(lua)) {
      const name = `script${this.scripts.size}`;
      this.client.defineCommand(name, { numberOfKeys: keys.length, lua });
      this.scripts.set(lua, `${name}Buffer`);
    }
    const commands = this.client as unknown as Record<string, (args: Argument[]) => Promise<Reply>>;
    return this.execute(() => commands[this.scripts.get(lua)!]!([...keys, ...args]));
  }

  /**
   * Runs a script with EVAL, which keeps the order of commands even if Redis's script cache is
   * empty.
   */
  async runScriptInOrder<Reply>(lua: string, args: readonly Argument[]): Promise<Reply> {
    const { client, keyList } = this;
    const all = [lua, keyList.length, ...keyList, ...args];
    const send = (): Promise<Reply> => client.callBuffer('EVAL', all) as Promise<Reply>;
    const reply = await this.execute(send);
    this.demotions = 0;
    return reply;
  }

  reconnect(): void {
    if (this.client.status === 'ready') this.client.disconnect(true);
  }

  failure(action: string, cause: unknown, fix = ''): TransportError {
    const server = { ...this.client.options, isCluster: !!this.cluster, isLocated: this.isLocated };
    return toTransportError(
      action,
      server,
      cause === undefined || isConnectionClosedError(cause) ? this.lastError : cause,
      fix,
    );
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    this.responseTimer.stop();
    this.stopRetrying();
    this.wake();
    if (this.client.status === 'end') return;
    const { stream } = this.client;
    const ended =
      stream && !stream.destroyed && new Promise((resolve) => stream.once('close', resolve));
    stream?.on('error', noop);
    this.client.disconnect();
    await ended;
  }

  private async connect(): Promise<void> {
    if (this.cluster) {
      const node = await findPrimary(this.cluster, this.keys.events, this.settings.timeout);
      Object.assign(this.client.options, node);
      this.isLocated = true;
    }
    if (!this.closed) await this.client.connect();
  }

  /**
   * Schedules a reconnect after the ioredis client has ended, unless this connection was closed.
   */
  private connectLater(): void {
    this.stopRetrying();
    if (this.closed || this.epoch === 0) return;
    const connect = (): void =>
      void this.connect().catch((error: unknown) => {
        if (!isConnectionClosedError(error)) this.lastError = error;
        if (this.client.status === 'end') this.connectLater();
      });
    this.stopRetrying = backgroundTimer(connect, this.nextDelay());
  }

  /**
   * Returns the delay in ms before the next reconnect. The delay grows faster if reconnects keep
   * reaching a read-only replica instead of the primary.
   */
  private nextDelay(): number {
    return Math.min(50 * (++this.attempts + 4 * Math.max(0, this.demotions - 1)), 1000);
  }

  private listen(): void {
    const { client } = this;
    client.on('connecting', () => (this.selectError = undefined));
    client.on('connect', () => {
      this.responseTimer.restart();
      client.stream.on('data', this.responseTimer.restart);
    });
    client.on('error', (error: Error & { command?: { name: string } }) => {
      this.lastError = error;
      // ioredis handles only a socket's first error, but a rejected certificate can raise two
      // errors.
      client.stream?.off('error', noop).on('error', noop);
      // Remember a failed SELECT, because ioredis would carry on in database 0.
      if (error.command?.name === 'select') this.selectError = error;
    });
    client.on('ready', () => {
      if (this.selectError) {
        this.demotions++;
        return this.epoch === 0 ? this.wake() : this.reconnect();
      }
      this.isUp = true;
      this.hasMoved = false;
      this.attempts = 0;
      this.epoch++;
      this.lastError = undefined;
      this.sessionOptions?.onReady();
      this.wake();
    });
    client.on('close', () => {
      if (this.isUp && !this.closed) this.sessionOptions?.onLost();
      this.isUp = false;
    });
    client.on('end', () => this.connectLater());
  }

  /**
   * Detects errors that show the server to be a replica. Returns whether to reconnect, since the
   * address may now lead to the new primary.
   */
  private detectDemotion(error: Error): boolean {
    if (!/READONLY|master -> replica/.test(error.message) || this.sessionOptions === undefined)
      return false;
    this.lastError = error;
    this.demotions++;
    this.sessionOptions.onDemoted();
    return true;
  }

  private execute<Reply>(send: () => Promise<Reply>): Promise<Reply> {
    if (!this.cluster) return this.executeOnce(send);
    return this.executeInCluster(send, performance.now() + this.settings.timeout);
  }

  /**
   * Sends a command, and retries on cluster redirections until `deadline`. A script cannot run
   * while its keys are split over two nodes, so the retries wait for the slot migration to end.
   */
  private async executeInCluster<Reply>(
    send: () => Promise<Reply>,
    deadline: number,
  ): Promise<Reply> {
    for (;;) {
      try {
        return await this.executeOnce(send);
      } catch (error) {
        const redirection = redirectionOf(error);
        if (redirection === undefined) throw error;
        if (redirection === 'moved') {
          this.hasMoved = true;
          this.isUp = false;
        }
        this.reconnectIfMoved();
        do {
          if (this.closed || performance.now() > deadline) throw error;
          await this.sleep(MIGRATION_RETRY_DELAY);
        } while (!this.isReady);
      }
    }
  }

  private async executeOnce<Reply>(send: () => Promise<Reply>): Promise<Reply> {
    if (this.selectError) throw this.selectError;
    if (this.commandsInFlight++ === 0) this.responseTimer.restart();
    try {
      return await send();
    } finally {
      this.commandsInFlight--;
      this.reconnectIfMoved();
    }
  }

  /**
   * Reconnects after a MOVED reply, once no commands are in flight. Disconnecting earlier would
   * lose their replies, and without a reply it is unknown whether a command is safe to resend.
   */
  private reconnectIfMoved(): void {
    if (this.hasMoved && this.commandsInFlight === 0) this.reconnect();
  }

  private dropIfUnresponsive(responseTimeout: number): void {
    if (this.commandsInFlight === 0 && this.client.status !== 'connect') return;
    this.client.stream?.destroy(new Error(`no answer in ${responseTimeout} ms`));
  }

  private wake(): void {
    for (const waiter of this.waiters) waiter();
  }
}
