import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as realDelay } from 'node:timers/promises';
import { expect, it } from '@jest/globals';
import FakeTimers from '@sinonjs/fake-timers';
import fc from 'fast-check';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { turn, work } from '../../support/helpers.js';
import { type FlowProgram, flowProgram } from './flow-generator.js';
import { predict, Trace } from './flow-oracle.js';
import { at } from './pick.js';
import { TransactionPlayer } from './transaction-player.js';

// For a longer run: CROSSING_SEED=7 CROSSING_RUNS=4000 npm run jest -- test/core/crossing/flow
const seed = Number(process.env.CROSSING_SEED ?? 20_261);
const numRuns = Number(process.env.CROSSING_RUNS ?? 200);

const request = new AsyncLocalStorage<number>();
const idsOf = (events) => events.map(({ payload }) => payload.id).join('+');
const namesOf = (error): string[] => error.errors?.flatMap(namesOf) ?? [error.label ?? error.name];

async function play({ listeners, steps, ending }: FlowProgram, clock) {
  const trace = new Trace();
  const note = (fact: string) => trace.note(clock.now, fact);
  const bus = new TypedEventBus<any>({
    onError: (error, { event, events = [event] }) =>
      note(`onError for ${idsOf(events)}: ${namesOf(error)}`),
  });
  let mayRetry = false;
  const unsubscribers = listeners.map((options, n) => {
    const listener = (value) => {
      const [{ payload, attempt = 1, signal }] = [value].flat();
      const ids = idsOf([value].flat());
      const label = `L${n} on ${ids}, attempt ${attempt}`;
      if (attempt === 1) trace.began(`L${n}`, options.key?.(payload), ids);
      note(`${label} starts in request ${request.getStore()}`);
      signal?.addEventListener('abort', () => ((mayRetry = true), note(`${label} is aborted`)));
      const { ms, fails } = payload.script[attempt - 1];
      const end = () => {
        if (!fails) return label;
        mayRetry = true;
        throw Object.assign(new Error(), { name: fails, label: `${fails} of ${label}` });
      };
      return ms === 0 ? end() : work(ms).then(end);
    };
    return bus.on('a', listener, { ...options, envelope: true });
  });
  const transactions = new TransactionPlayer(bus, undefined);
  const emit = (id: number, { type, key, script }) => {
    if (type === 'emit') return bus.emit('a', { id, key, script });
    void bus.emitAsync('a', { id, key, script }).then(
      (results) => note(`emit ${id} gets: ${results}`),
      (error) => note(`emit ${id} rejects: ${namesOf(error).sort()}`),
    );
  };

  // Each step runs in a new request context, except that an emit in a transaction inherits the
  // context that began the transaction.
  for (const [id, step] of steps.entries()) {
    if (step.type === 'begin') request.run(id, () => transactions.begin(step)).catch(() => {});
    else if (step.type === 'end') transactions.end(step);
    else if (step.type === 'off') at(unsubscribers, step.index)();
    else if (step.script) request.run(id, () => transactions.within(step, () => emit(id, step)));
    await clock.tickAsync((step.ms ?? 0) + 1);
  }
  void bus[ending]().then(() => note(`${ending} resolves`));
  do {
    await turn();
    // At shutdown a retry waits for one turn of real time, in which fake time must stand still.
    while (ending === 'close' && mayRetry) await ((mayRetry = false), realDelay(1));
  } while (clock.countTimers() > 0 && (clock.next(), true));
  return trace;
}

async function agreesWithOracle(program: FlowProgram) {
  const clock = FakeTimers.install({ now: 0, toFake: ['setTimeout', 'clearTimeout'] });
  const actual = await play(program, clock).finally(() => clock.uninstall());
  const expected = predict(program);
  expect(actual.facts.sort()).toEqual(expected.facts.sort());
  expect(actual.order).toEqual(expected.order);
}

it(
  'listeners with random flow-control options run at the times that the reference model predicts',
  () =>
    fc.assert(fc.asyncProperty(flowProgram, agreesWithOracle), {
      seed,
      numRuns,
      includeErrorInReport: true,
    }),
  30_000 + numRuns * 100,
);
