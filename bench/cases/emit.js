import { EventEmitter } from 'node:events';
import eventemitter2 from 'eventemitter2';
import { EventEmitter as EventEmitter3 } from 'eventemitter3';
import { createNanoEvents } from 'nanoevents';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { EventEmitter as Tseep } from 'tseep';
import { generated, NAMES, payload, timeAwaited, timeEmits } from '../measure.js';

const { EventEmitter2 } = eventemitter2;

const LISTENERS = await generated('(event) => void (tally.total += event.amount)', 96);
const ASYNC_LISTENERS = await generated('async (event) => void (tally.total += event.amount)', 3);

const EMITTERS = {
  ours: () => new TypedEventBus(),
  'node:events': () => new EventEmitter(),
  eventemitter3: () => new EventEmitter3(),
  EventEmitter2: () => new EventEmitter2(),
  'EventEmitter2, wildcards': () => new EventEmitter2({ wildcard: true }),
  tseep: () => new Tseep(),
  nanoevents: () => createNanoEvents(),
};

function withListeners(emitter, listeners) {
  for (const name of NAMES) for (const listener of listeners) emitter.on(name, listener);
  return emitter;
}

function forEmitters(measure, names = Object.keys(EMITTERS)) {
  return Object.fromEntries(names.map((name) => [name, () => measure(EMITTERS[name]())]));
}

const emitTo = (count) =>
  forEmitters((emitter) => timeEmits(withListeners(emitter, LISTENERS.slice(0, count)), count));

function joined(options) {
  const bus = new TypedEventBus({ emitter: new EventEmitter2(options) });
  withListeners(bus, ASYNC_LISTENERS.slice(0, 1));
  return timeAwaited((name) => bus.emit(name, payload), 1);
}

export default {
  'emit, 3 listeners (ns)': emitTo(3),
  // No call site ever sees the same function twice in a row, as in a large app.
  'emit, 3 listeners, all 96 different (ns)': forEmitters((emitter) => {
    LISTENERS.forEach((listener, index) => emitter.on(NAMES[index & 31], listener));
    return timeEmits(emitter, 3);
  }),
  'emit, 1 listener (ns)': emitTo(1),
  'emit, 10 listeners (ns)': emitTo(10),
  'emit and a tick, 3 async listeners (ns)': forEmitters((emitter) => {
    withListeners(emitter, ASYNC_LISTENERS);
    return timeAwaited((name) => emitter.emit(name, payload), 3);
  }),
  'emit and a tick, joined EventEmitter2 (ns)': {
    ours: () => joined({}),
    'ours, wildcards': () => joined({ wildcard: true }),
  },
  'emit, a name and 2 patterns (ns)': forEmitters(
    (emitter) => {
      withListeners(emitter, [LISTENERS[0]]).on('**', LISTENERS[1]);
      for (let domain = 0; domain < 8; domain++) emitter.on(`domain${domain}.*`, LISTENERS[2]);
      return timeEmits(emitter, 3);
    },
    ['ours', 'EventEmitter2, wildcards'],
  ),
};
