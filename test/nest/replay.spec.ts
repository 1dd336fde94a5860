import { expect, it } from '@jest/globals';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, hooks } from '../support/app.js';
import { deferred, throwing } from '../support/helpers.js';

/** Boots an app that runs `factory` before handlers are bound, and returns the handlers called. */
async function heardAfter(factory, ...providers) {
  const heard = [];
  class Handlers {
    @OnEvent('saving', { priority: 1 }) first() {
      heard.push('first');
    }
    @OnEvent('saving', { afterCommit: true }) mail() {
      heard.push('mail');
    }
  }
  const useFactory = async (bus) => void (await factory(bus));
  await boot({
    providers: [Handlers, { provide: 'seed', inject: [TypedEventBus], useFactory }, ...providers],
  });
  return heard;
}

it.each([
  ['commits', () => {}, ['first', 'mail']],
  ['rolls back', throwing('no'), ['first']],
])(
  "an event buffered during startup reaches an afterCommit handler only on commit, when a provider factory's transaction %s",
  async (_, end, expected) => {
    const save = (bus) => bus.transaction(() => bus.emitSerial('saving'));
    const heard = await heardAfter((bus) =>
      bus.transaction(() => save(bus).then(end)).catch(String),
    );
    expect(heard).toEqual(expected);
  },
);

it.each([
  ['commits', 'resolve', ['first', 'mail']],
  ['rolls back', 'reject', ['first']],
])(
  'an event buffered during startup is withheld from an afterCommit handler while the transaction is open, until the transaction %s',
  async (_, end, expected) => {
    const gate = deferred();
    let ended;
    const begin = (bus) =>
      void (ended = bus.transaction(() => bus.emitAsync('saving').then(() => gate.promise)));
    const finish = hooks({
      onModuleInit: () => {
        gate[end]();
        return ended.catch(String);
      },
    });
    expect(await heardAfter(begin, finish)).toEqual(expected);
  },
);

it.each([
  [
    'a throwing listener in emitSerial()',
    throwing('no'),
    (bus) => bus.emitSerial('saving').catch(String),
  ],
  [
    'an early exit from emitEach()',
    () => {},
    (bus) => {
      // Destructuring takes the first result and then closes the iterator.
      const [first] = bus.emitEach('saving');
      return [first];
    },
  ],
])(
  'an event buffered during startup is not replayed to handlers that come after the point where %s stopped delivery',
  async (_, stop, emit) => {
    expect(
      await heardAfter((bus) => {
        bus.on('saving', stop);
        return emit(bus);
      }),
    ).toEqual(['first']);
  },
);

it.each([
  [
    'the member that received the event has left',
    (bus, f) => {
      bus.once('a', f, { group: 'g' });
      return bus.emit('a');
    },
  ],
  [
    'a member joined after the emit',
    (bus, f) => {
      bus.emit('a');
      return bus.on('a', f, { group: 'g' });
    },
  ],
])(
  'an event buffered during startup reaches only one member of a listener group when %s',
  async (_, factory) => {
    let calls = 0;
    class Handlers {
      @OnEvent('a', { group: 'g' }) hear() {
        calls++;
      }
    }
    const useFactory = (bus) => factory(bus, () => calls++);
    await boot({
      providers: [Handlers, { provide: 'early', useFactory, inject: [TypedEventBus] }],
    });
    expect(calls).toBe(1);
  },
);

it.each([
  ['commits', () => {}, ['row']],
  ['rolls back', () => Promise.reject(new Error('no')), []],
])(
  'an afterCommit handler that a factory creates after the emit runs only on commit, when the transaction %s',
  async (_, end, expected) => {
    const heard = [];
    class Mail {
      @OnEvent('saved', { afterCommit: true }) send(value) {
        heard.push(value);
      }
    }
    const save = (bus) =>
      bus.transaction(() => bus.emitAsync('saved', 'row').then(end)).catch(() => {});
    await boot({
      providers: [
        { provide: 'seed', inject: [TypedEventBus], useFactory: save },
        { provide: 'mail', inject: ['seed'], useFactory: () => new Mail() },
      ],
    });
    expect(heard).toEqual(expected);
  },
);

it.each([
  ['commits', 'resolve', ['row']],
  ['rolls back', 'reject', []],
])(
  'an afterCommit handler that a factory creates after the emit waits for an open transaction that %s after startup',
  async (_, end, expected) => {
    const heard = [];
    const outcome = deferred();
    class Mail {
      @OnEvent('saved', { afterCommit: true }) send(value) {
        heard.push(value);
      }
    }
    const save = (bus) => ({
      done: bus.transaction(() => bus.emitAsync('saved', 'row').then(() => outcome.promise)),
    });
    const { app } = await boot({
      providers: [
        { provide: 'seed', inject: [TypedEventBus], useFactory: save },
        { provide: 'mail', inject: ['seed'], useFactory: () => new Mail() },
      ],
    });
    expect(heard).toEqual([]);
    outcome[end](new Error('no'));
    await app.get('seed').done.catch(() => {});
    expect(heard).toEqual(expected);
  },
);
