import { expect, it } from '@jest/globals';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { boot, hooks } from '../support/app.js';
import { deferred, throwing } from '../support/helpers.js';

/** What the handlers hear of all that a factory does. */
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
])("follows a factory's transaction that %s", async (_, end, expected) => {
  const save = (bus) => bus.transaction(() => bus.emitSerial('saving'));
  const heard = await heardAfter((bus) => bus.transaction(() => save(bus).then(end)).catch(String));
  expect(heard).toEqual(expected);
});

it.each([
  ['resolve', ['first', 'mail']],
  ['reject', ['first']],
])('waits for one that is still open as the handlers are bound: %s', async (end, expected) => {
  const gate = deferred();
  let ended;
  const begin = (bus) =>
    void (ended = bus.transaction(() => bus.emitAsync('saving').then(() => gate.promise)));
  const finish = hooks({ onModuleInit: () => (gate[end](), ended.catch(String)) });
  expect(await heardAfter(begin, finish)).toEqual(expected);
});

it.each([
  ['a veto', throwing('no'), (bus) => bus.emitSerial('saving').catch(String)],
  ['a break', () => {}, (bus) => [bus.emitEach('saving')].map(([first]) => first)],
])('gives an event that %s has stopped only to the handlers before it', async (_, stop, emit) => {
  expect(await heardAfter((bus) => (bus.on('saving', stop), emit(bus)))).toEqual(['first']);
});

it.each([
  ['its member has left since', (bus, f) => (bus.once('a', f, { group: 'g' }), bus.emit('a'))],
  ['a member has joined since', (bus, f) => (bus.emit('a'), bus.on('a', f, { group: 'g' }))],
])('gives a group an event once, though %s', async (_, factory) => {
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
  'follows a transaction that %s, for a handler that a later factory gives',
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
  ['resolve', ['row']],
  ['reject', []],
])('has such a handler wait for a transaction that is still open: %s', async (end, expected) => {
  const [heard, outcome] = [[], deferred()];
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
});
