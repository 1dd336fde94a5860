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
  "the startup replay calls an afterCommit handler only on commit: a factory's transaction %s",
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
  'the startup replay defers an afterCommit handler until an open transaction ends: the transaction %s',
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
  'the startup replay skips the handlers after the point where %s stopped the event',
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
])('the startup replay delivers an event to a group only once when %s', async (_, factory) => {
  let calls = 0;
  class Handlers {
    @OnEvent('a', { group: 'g' }) hear() {
      calls++;
    }
  }
  const useFactory = (bus) => factory(bus, () => calls++);
  await boot({ providers: [Handlers, { provide: 'early', useFactory, inject: [TypedEventBus] }] });
  expect(calls).toBe(1);
});

it.each([
  ['commits', () => {}, ['row']],
  ['rolls back', () => Promise.reject(new Error('no')), []],
])(
  'an afterCommit handler from a later factory runs only on commit: the transaction %s',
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
  'an afterCommit handler from a later factory waits for an open transaction that %s after startup',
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
