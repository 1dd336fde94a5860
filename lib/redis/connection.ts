import { clearTimeout, setTimeout } from 'node:timers';
import { Redis } from 'ioredis';
import { TransportError } from '../core/index.js';
import { escapeText, inBackground, isError, noop, realTime } from '../core/shared.js';
import { keepInBackground, optionsOf, OWN_OPTIONS } from './client-options.js';
import { type Keys, keysOf } from './format.js';
import type { Settings } from './options.js';

export type Argument = string | number | Buffer;

/** What a connection of a running bus is told to do besides. */
export interface Service {
  /** How long a command on it may rightly go unanswered. */
  readonly blockFor: number;
  onReady(): void;
  onLost(): void;
  /** The server has turned out to be a replica. */
  onDemoted(): void;
}

/** One connection that the transport opened, to the keys of one bus. */
export class Connection {
  readonly keys: Keys;
  /** How often it has become ready. */
  epoch = 0;
  private readonly client: Redis;
  private readonly keyList: string[];
  private readonly scripts = new Map<string, string>();
  private readonly waiters = new Set<() => void>();
  /** Goes off when Redis has been silent for too long. ioredis's own would keep a process alive. */
  private readonly silence: NodeJS.Timeout;
  private isUp = false;
  private unanswered = 0;
  private lastError: unknown;
  private refusedDatabase: unknown;
  private demotions = 0;
  private closed = false;

  /** With a `service`, it does not keep the process alive: that is for its session to decide. */
  constructor(
    private readonly settings: Settings,
    bus: string,
    private readonly service?: Service,
  ) {
    const given = optionsOf(settings.connection);
    this.keys = keysOf((given.keyPrefix ?? '') + settings.prefix, bus);
    this.keyList = Object.values(this.keys);
    this.client = new Redis({
      ...given,
      ...OWN_OPTIONS,
      connectTimeout: settings.timeout,
      sentinelCommandTimeout: given.sentinelCommandTimeout ?? settings.timeout,
      failoverDetector: service !== undefined,
      reconnectOnError: (error) => this.noteRefusal(error),
      // An address that keeps leading to a replica is not tried again at once.
      retryStrategy: (attempt) =>
        Math.min(50 * (attempt + 4 * Math.max(0, this.demotions - 1)), 1000),
    });
    const patience = settings.timeout + (service?.blockFor ?? 0);
    this.silence = setTimeout(() => this.giveUp(patience), patience).unref();
    this.listen();
    if (service) keepInBackground(this.client);
  }

  get isReady(): boolean {
    // ioredis stays "ready" until a dead socket's "close" event, and meanwhile refuses commands at
    // once. A caller who retried on that would spin, and keep the event from ever being handled.
    return this.isUp && this.client.status === 'ready' && this.client.stream.writable;
  }

  get usesSentinel(): boolean {
    return Boolean(this.client.options.sentinels);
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
      this.refusedDatabase
        ? `Cannot select database ${this.client.options.db} of`
        : 'Cannot connect to',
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
        stopTimer();
        this.waiters.delete(done);
        resolve();
      };
      const stopTimer = (this.service ? inBackground : realTime)(done, delay);
      this.waiters.add(done);
    });
  }

  /** Sends a command. Strings in the reply come as buffers. */
  call<Reply>(command: string, ...args: Argument[]): Promise<Reply> {
    return this.watch(() => this.client.callBuffer(command, args) as Promise<Reply>);
  }

  /** Runs a script by its hash. If Redis has forgotten it, a later command may overtake it. */
  run<Reply>(lua: string, args: readonly Argument[]): Promise<Reply> {
    if (!this.scripts.has(lua)) {
      const name = `script${this.scripts.size}`;
      this.client.defineCommand(name, { numberOfKeys: this.keyList.length, lua });
      this.scripts.set(lua, `${name}Buffer`);
    }
    const commands = this.client as unknown as Record<string, (args: Argument[]) => Promise<Reply>>;
    return this.watch(() => commands[this.scripts.get(lua)!]!([...this.keyList, ...args]));
  }

  /** Runs a script by its text, and so in its turn whatever Redis has forgotten. */
  async runInOrder<Reply>(lua: string, args: readonly Argument[]): Promise<Reply> {
    const reply = await this.call<Reply>(
      'EVAL',
      lua,
      this.keyList.length,
      ...this.keyList,
      ...args,
    );
    this.demotions = 0;
    return reply;
  }

  reconnect(): void {
    if (this.client.status === 'ready') this.client.disconnect(true);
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
    clearTimeout(this.silence);
    this.wake();
    if (this.client.status === 'end') return;
    const { stream } = this.client;
    const ended =
      stream && !stream.destroyed && new Promise((resolve) => stream.once('close', resolve));
    stream?.on('error', noop);
    this.client.disconnect();
    await ended;
  }

  private listen(): void {
    const { client } = this;
    client.on('connecting', () => (this.refusedDatabase = undefined));
    client.on('connect', () => {
      this.silence.refresh();
      client.stream.on('data', () => this.silence.refresh());
    });
    client.on('error', (error: Error & { command?: { name: string } }) => {
      this.lastError = error;
      // ioredis takes only the first error of a socket, and a refused certificate can raise two.
      client.stream?.on('error', noop);
      // ioredis would go on in database 0.
      if (error.command?.name === 'select') this.refusedDatabase = error;
    });
    client.on('ready', () => {
      if (this.refusedDatabase) {
        this.demotions++;
        return this.epoch === 0 ? this.wake() : this.reconnect();
      }
      this.isUp = true;
      this.epoch++;
      this.lastError = undefined;
      this.service?.onReady();
      this.wake();
    });
    client.on('close', () => {
      if (this.isUp && !this.closed) this.service?.onLost();
      this.isUp = false;
    });
  }

  /** Returns whether to connect anew: the address may lead to the new primary by now. */
  private noteRefusal(error: Error): boolean {
    if (!/READONLY|master -> replica/.test(error.message) || this.service === undefined)
      return false;
    this.lastError = error;
    this.demotions++;
    this.service.onDemoted();
    return true;
  }

  private async watch<Reply>(send: () => Promise<Reply>): Promise<Reply> {
    if (this.refusedDatabase) throw this.refusedDatabase;
    if (this.unanswered++ === 0 && !this.closed) this.silence.refresh();
    try {
      return await send();
    } finally {
      this.unanswered--;
    }
  }

  private giveUp(patience: number): void {
    if (this.unanswered === 0 && this.client.status !== 'connect') return;
    this.client.stream?.destroy(new Error(`no answer in ${patience} ms`));
  }

  private wake(): void {
    for (const waiter of this.waiters) waiter();
  }
}
