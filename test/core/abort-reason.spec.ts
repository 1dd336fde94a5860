import { describe, expect, it } from '@jest/globals';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { collect, never } from '../support/helpers.js';

describe.each([
  ['waitFor()', (bus, signal) => bus.waitFor('other', { signal })],
  ['iterate()', (bus, signal) => collect(bus.iterate('other', { signal }))],
  ['idle()', (bus, signal) => bus.idle({ signal })],
])('%s with an AbortSignal that has no `reason`', (_, start) => {
  it.each(['before', 'after'])(
    'rejects with an AbortError if the signal aborts %s the call',
    async (when) => {
      const bus = new TypedEventBus();
      // A listener that never finishes keeps idle() pending.
      bus.on('busy', never);
      bus.emit('busy');
      const signal = Object.assign(new EventTarget(), { aborted: when === 'before' });
      const waiting = start(bus, signal);
      signal.aborted = true;
      signal.dispatchEvent(new Event('abort'));
      await expect(waiting).rejects.toMatchObject({ name: 'AbortError' });
    },
  );
});
