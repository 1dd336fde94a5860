import type { Engine } from './engine.js';
import { quote } from './support/text.js';

export const DEFAULT_SHUTDOWN_TIMEOUT = 10_000;

/** A bus that is closing, and how long each of its drains may take. */
export interface Closing {
  readonly engine: Engine;
  readonly timeout: number;
}

// The steps of closing. `bus.close()` takes them in a row, and an app between its own hooks.

/**
 * Stops reading from transports, then waits for running listeners and their follow-ups, on
 * whichever of the buses. Those that outlast the timeout are logged and not waited for again.
 */
export async function drain(buses: readonly Closing[]): Promise<void> {
  await Promise.all(buses.map(({ engine }) => engine.publisher.stop()));
  const started = Date.now();
  let waiting = buses;
  do {
    const results = await Promise.all(waiting.map((bus) => idleOrAbandon(bus, started)));
    waiting = waiting.filter((_, index) => results[index]);
  } while (waiting.some(({ engine }) => engine.dispatcher.activity.busy));
}

async function idleOrAbandon({ engine, timeout }: Closing, started: number): Promise<boolean> {
  const { activity } = engine.dispatcher;
  try {
    await activity.idle({ timeout: Math.max(0, timeout - (Date.now() - started)) });
    return true;
  } catch {
    engine.hooks.log.warn(
      `Shutdown goes on after ${timeout} ms without these listeners, which are still running: ` +
        `${activity.describe()}. Make them finish sooner, or allow more time ("shutdownTimeout").`,
    );
    activity.abandon();
    return false;
  }
}

/** Removes the bus's listeners, its own on a supplied emitter too, and closes its transport. */
export async function dismantle(engine: Engine): Promise<void> {
  if (engine.closed) return;
  engine.closed = true;
  engine.watchers.close();
  engine.listeners.clear(undefined);
  engine.bridge?.close();
  engine.memory.endStartup();
  for (const observer of engine.hooks.observers) observer.closed?.();
  const stopWarning = engine.hooks.add({
    emitted({ name }) {
      stopWarning();
      engine.hooks.log.warn(
        `${quote(name)} was emitted after the bus closed, so none of its listeners heard it. ` +
          'Stop its source before or during shutdown. Later emits draw no warning.',
      );
    },
  });
  await engine.publisher.close();
}

export async function close(bus: Closing): Promise<void> {
  await drain([bus]);
  bus.engine.watchers.close();
  // A listener that was blocked in a wait has just been woken.
  await drain([bus]);
  await dismantle(bus.engine);
}
