import { inspect } from 'node:util';
import { beforeEach, jest } from '@jest/globals';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { listReceived, WAIT_TIMEOUT, withTimeout } from './waiting.js';

/** Factories for the buses of a transport's tests. The caller must call `closeBuses` after each test. */
export function useBuses(createTransport: (options) => any) {
  const buses: any[] = [];
  const warnings = new TypedEventBus({ retain: 'warning' });
  const helpers = {
    /** The lines passed to `console.warn`, where a bus outside Nest logs warnings. */
    warnings: [] as string[],

    /** Resolves with a warning that matches `pattern`. */
    warned: (pattern, timeout = WAIT_TIMEOUT) =>
      withTimeout(
        (signal) => warnings.waitFor('warning', { filter: (line) => pattern.test(line), signal }),
        timeout,
        () => `waiting for a warning that matches ${pattern}. ${listReceived(helpers.warnings)}`,
      ),

    /** A connected bus. `failures` lists the `onError` calls, and `failure()` waits for a match. */
    async bus(options = {}, busOptions = {}) {
      const failures = [];
      const reported = new TypedEventBus({ retain: 'failure' });
      const transport = createTransport({ retryDelay: 1, ...options });
      const onError = (error, context) => {
        failures.push({ error, ...context });
        reported.emit('failure', error);
      };
      const bus = new TypedEventBus({ transport, onError, ...busOptions });
      buses.push(bus);
      await bus.ready();
      const failure = (pattern, timeout = WAIT_TIMEOUT) =>
        withTimeout(
          (signal) =>
            reported.waitFor('failure', { filter: (error) => pattern.test(error.message), signal }),
          timeout,
          () => {
            const messages = failures.map(({ error }) => error?.message ?? inspect(error));
            return `waiting for a failure that matches ${pattern}. ${listReceived(messages)}`;
          },
        );
      return { bus, transport, failures, failure };
    },

    closeBuses: () => Promise.all(buses.splice(0).map((bus) => bus.close({ timeout: 1000 }))),

    /** A bus with one listener in the group "g". */
    async member(selector, listener, options = {}, listenerOptions = {}) {
      const instance = await helpers.bus(options);
      const leave = instance.bus.on(selector, listener, { group: 'g', ...listenerOptions });
      await instance.bus.ready();
      return { ...instance, leave };
    },
  };

  beforeEach(() => {
    helpers.warnings.length = 0;
    warnings.forget();
    jest.spyOn(console, 'warn').mockImplementation((line) => {
      helpers.warnings.push(line);
      warnings.emit('warning', line);
    });
  });

  return helpers;
}

/** The first argument of each call of a mock. */
export const firsts = (listener) => listener.mock.calls.map(([first]) => first);

/** Publishes one event for each value, without waiting in between. */
export const publishAll = (bus, name, values) =>
  Promise.all(values.map((value) => bus.publish(name, value)));
