import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { OnEvent, statsOf, TypedEventBus } from 'nestjs-typed-events';
import { boot } from '../support/app.js';
import { describeOnEachTransport } from './each-transport.js';

const BACKLOG = 40;

// Groups start early while a hook awaits waitFor(), because the awaited event may come from a group.
describeOnEachTransport('a group that fails while startup awaits an event', (server) => {
  /**
   * Starts an app that has a backlog. Its database connects only after every event has failed
   * `failuresEach` times.
   */
  async function bootWithBacklog({
    transport = {},
    retry,
    failuresEach,
    failsAfterStartup = false,
  }) {
    const { bus: earlierInstance } = await server.member('job', () => {});
    await earlierInstance.close();
    await server.fill('job', BACKLOG);

    const failuresById = new Map();
    const handled = [];
    @Injectable()
    class Jobs {
      isConnected = false;
      constructor(readonly events: TypedEventBus) {}

      async onApplicationBootstrap() {
        await this.events.waitFor('db.ready', { timeout: 20_000 });
        this.isConnected = true;
      }

      @OnEvent('job', { group: 'g', envelope: true, retry })
      run({ id }) {
        if (this.isConnected && !failsAfterStartup) return void handled.push(id);
        failuresById.set(id, (failuresById.get(id) ?? 0) + 1);
        const exhausted = [...failuresById.values()].filter((count) => count >= failuresEach);
        if (exhausted.length === BACKLOG) this.events.emit('db.ready');
        throw new Error('The database is not connected.');
      }
    }
    const appTransport = server.transport({ retryDelay: 1, ...transport });
    const { bus } = await boot({ providers: [Jobs] }, { transport: appTransport, onError() {} });
    await server.drained();
    return { handled, deadLetters: await appTransport.deadLetters(), stats: statsOf(bus) };
  }

  it.each([
    ['maxAttempts is used up', { transport: { maxAttempts: 3 }, failuresEach: 3 }],
    ['maxAttempts is 1', { transport: { maxAttempts: 1 }, failuresEach: 1 }],
    ['the last attempt fails twice', { transport: { maxAttempts: 2 }, failuresEach: 3 }],
    ['retry.attempts is used up', { retry: { attempts: 2, delay: 1 }, failuresEach: 2 }],
    [
      'retry.when refuses the error',
      { retry: { attempts: 2, when: () => false }, failuresEach: 1 },
    ],
  ])('handles the whole backlog after startup when %s', async (_, scenario) => {
    const { handled, deadLetters } = await bootWithBacklog(scenario);
    expect(deadLetters).toHaveLength(0);
    expect(handled).toHaveLength(BACKLOG);
    expect(new Set(handled).size).toBe(BACKLOG);
  });

  it('makes a dead letter of each event that also fails after startup', async () => {
    const { deadLetters, stats } = await bootWithBacklog({
      transport: { maxAttempts: 2 },
      failuresEach: 2,
      failsAfterStartup: true,
    });
    expect(deadLetters.map(({ attempts }) => attempts)).toEqual(Array(BACKLOG).fill(2));
    expect(stats).toContainEqual(expect.objectContaining({ handler: 'Jobs.run', failed: BACKLOG }));
  });
});
