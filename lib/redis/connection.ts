import { clearTimeout, setTimeout } from 'node:timers';
import { Redis, type RedisOptions } from 'ioredis';
import { TransportError } from '../core/index.js';
import { escapeText, isError } from '../core/shared.js';
import { type Keys, keysOf } from './format.js';
import type { Settings } from './options.js';
import { type ScriptName, SCRIPTS } from './scripts.js';

type Argument = string | number | Buffer;

/** One connection that the transport opened, to the keys of one bus. */
export class Connection {
  readonly client: Redis;
  readonly keys: Keys;
  private readonly keyList: string[];
  private readonly waiters = new Set<() => void>();
  private lastError: unknown;
  private closed = false;

  /** @param blockFor How long a command on this connection may rightly go unanswered. */
  constructor(
    private readonly settings: Settings,
    bus: string,
    blockFor = 0,
  ) {
    const given = optionsOf(settings.connection);
    this.keys = keysOf((given.keyPrefix ?? '') + settings.prefix, bus);
    this.keyList = [this.keys.events, this.keys.dead, this.keys.starts, this.keys.failed];
    this.client = new Redis({
      ...given,
      // Prefixed above, since ioredis does not know which arguments of every command are keys.
      keyPrefix: '',
      scripts: SCRIPTS,
      replyMapping: 'legacy',
      stringNumbers: false,
      enableAutoPipelining: false,
      lazyConnect: true,
      enableReadyCheck: true,
      // A command fails when its connection does. Queued or resent by ioredis, it could be stored
      // twice, or after its caller was told that it failed.
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
      commandTimeout: undefined,
      blockingTimeout: undefined,
      connectTimeout: settings.timeout,
      socketTimeout: settings.timeout + blockFor,
      disconnectTimeout: 0,
      // During a handoff, too, ioredis would refuse commands while it looks ready.
      maintNotifications: 'disabled',
      retryStrategy: (attempt) => Math.min(50 * attempt, 1000),
    });
    this.client.on('error', (error) => (this.lastError = error));
    this.client.on('ready', () => {
      this.lastError = undefined;
      this.wake();
    });
  }

  get isReady(): boolean {
    // ioredis stays "ready" until a dead socket's "close" event, and meanwhile refuses commands at
    // once. A caller who retried on that would spin, and keep the event from ever being handled.
    return this.client.status === 'ready' && this.client.stream.writable;
  }

  /** The first attempt to connect decides. Later, a lost connection is restored without end. */
  async open(): Promise<void> {
    let failure: unknown;
    this.client.connect().catch((error: unknown) => {
      failure = error;
      this.wake();
    });
    if (await this.whenReady(this.settings.timeout)) return;
    throw this.failure(
      'Cannot connect to',
      this.lastError ?? failure ?? new Error(`no answer in ${this.settings.timeout} ms`),
      'Check that it runs, and the "connection" option.',
    );
  }

  /** Resolves with whether it is connected, as soon as it is or else after `timeout` ms. */
  async whenReady(timeout: number): Promise<boolean> {
    if (!this.isReady) await this.pause(timeout);
    return this.isReady;
  }

  /** Waits for `delay` ms, or less if the connection comes up or is closed. */
  pause(delay: number): Promise<void> {
    if (this.closed) return Promise.resolve();
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer);
        this.waiters.delete(done);
        resolve();
      };
      const timer = setTimeout(done, delay);
      this.waiters.add(done);
    });
  }

  /** Runs a script, here or in a pipeline. Strings in the reply come as buffers. */
  run<Reply>(
    script: ScriptName,
    args: readonly Argument[],
    on: object = this.client,
  ): Promise<Reply> {
    const commands = on as Record<string, (args: Argument[]) => Promise<Reply>>;
    return commands[`bus_${script}Buffer`]!([...this.keyList, ...args]);
  }

  /** An ioredis error carries its command, with a password or payload, so only its text is kept. */
  failure(action: string, cause: unknown, fix = ''): TransportError {
    const { host, port, path, password, sentinels, name } = this.client.options;
    const address = sentinels ? `the Sentinel master ${name}` : (path ?? `${host}:${port}`);
    const isFlush = isError(cause) && cause.name === 'MaxRetriesPerRequestError';
    const error = (cause === undefined || isFlush ? this.lastError : cause) as
      NodeJS.ErrnoException | undefined;
    const reason = error?.message || error?.code || 'the connection is closed';
    // Redis quotes the arguments of a command that it does not know.
    const safe = reason.replace(/, with args beginning with.*/s, '').replace(/\.$/, '');
    const hidden = password ? safe.replaceAll(password, '***') : safe;
    return new TransportError(
      `${action} Redis at ${address}: ${escapeText(hidden)}. ${fix}`.trim(),
    );
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    this.wake();
    if (this.client.status === 'end') return;
    const { stream } = this.client;
    const ended =
      stream && !stream.destroyed && new Promise((resolve) => stream.once('close', resolve));
    this.client.disconnect();
    await ended;
  }

  private wake(): void {
    for (const waiter of this.waiters) waiter();
  }
}

function optionsOf(connection: Settings['connection']): RedisOptions {
  // A client that never connects is the supported way to have ioredis parse a URL.
  if (typeof connection === 'string') return new Redis(connection, { lazyConnect: true }).options;
  return 'duplicate' in connection ? connection.options : connection;
}
