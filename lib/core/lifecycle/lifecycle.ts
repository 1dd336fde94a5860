import type { Hooks, Log } from '../hooks.js';
import type { EmitterBridge } from '../joining/emitter-bridge.js';
import type { Activity } from '../listeners/activity.js';
import type { ListenerTable } from '../listeners/listener-table.js';
import type { Memory } from '../memory.js';
import type { Publisher } from '../publishing/publisher.js';
import { quote } from '../support/text.js';
import type { WatchTable } from '../waits/watch-table.js';
import type { Host, State } from './status.js';

interface Controlled {
  readonly hooks: Hooks;
  readonly memory: Memory;
  readonly listeners: ListenerTable;
  readonly watchers: WatchTable;
  readonly activity: Activity;
  readonly bridge: EmitterBridge | undefined;
  readonly publisher: Publisher;
}

/** The one owner of a bus's state. Each method is a step, and does nothing if it has been taken. */
export class Lifecycle {
  constructor(
    private readonly status: { state: State; host: Host },
    private readonly parts: Controlled,
  ) {}

  get state(): State {
    return this.status.state;
  }

  /** Makes the bus part of an app that is being built. */
  enlist(host: Host): void {
    this.status.host = host;
    this.parts.hooks.log = host.log;
    if (this.move(['running'], 'building')) this.parts.memory.beginStartup();
  }

  /** The app's handlers are bound. */
  start(): void {
    this.move(['building'], 'starting');
  }

  /** The app's last init hook has returned. */
  run(): void {
    if (this.move(['building', 'starting'], 'running')) this.parts.memory.endStartup();
  }

  /** Stops what the transport delivers, and gives what is left to wait for. */
  async drain(): Promise<{ activity: Activity; log: Log }> {
    const { publisher, activity, hooks } = this.parts;
    this.run();
    this.move(['running'], 'draining');
    await publisher.stop();
    return { activity, log: hooks.log };
  }

  /** Ends waits and streams. Returns whether there were any. */
  endWatches(): boolean {
    const { watchers } = this.parts;
    const endsAny = watchers.inUse.on;
    if (this.move(['draining'], 'closing')) watchers.close();
    return endsAny;
  }

  /** Removes the bus's listeners, its own on a supplied emitter too, and closes its transport. */
  async close(): Promise<void> {
    const { watchers, listeners, bridge, hooks, publisher } = this.parts;
    if (!this.move(['draining', 'closing'], 'closed')) return;
    watchers.close();
    listeners.clear(undefined);
    bridge?.close();
    hooks.tell((observer) => observer.closed?.());
    const stopWarning = hooks.add({
      emitted({ name }) {
        stopWarning();
        hooks.log.warn(
          `${quote(name)} was emitted after the bus closed, so none of its listeners heard it. ` +
            'Stop its source before or during shutdown. Later emits draw no warning.',
        );
      },
    });
    await publisher.close();
  }

  private move(from: readonly State[], to: State): boolean {
    if (!from.includes(this.status.state)) return false;
    this.status.state = to;
    return true;
  }
}
