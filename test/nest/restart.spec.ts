import { EventEmitter } from 'node:events';
import { expect, it } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import fc from 'fast-check';
import { HandlerDiscovery, OnEvent, TypedEventBus } from 'nestjs-typed-events';
import { recordEvents } from 'nestjs-typed-events/testing';
import { compiled, hooks } from '../support/app.js';
import { turn } from '../support/helpers.js';

@Injectable()
class Log {
  heard = [];
  @OnEvent('a') async hear(value) {
    await turn();
    this.heard.push(value);
  }
}

it('each init() after app.close() rebinds the handlers, replays startup events and reconnects the external emitter', async () => {
  const emitter = new EventEmitter();
  const seen = [];
  let round = 0;
  const built = {
    provide: 'built',
    inject: [TypedEventBus],
    useFactory: (bus) => bus.emit('a', 'built'),
  };
  const starter = hooks({
    async onModuleInit(bus) {
      const stale = bus.waitFor('kept', { timeout: 0 }).catch(() => 'nothing stale');
      seen.push({ fromFactory: await bus.waitFor('a') }, { retained: await stale });
      bus.emit('ready', ++round);
    },
    onApplicationBootstrap: async (bus) => seen.push({ ready: await bus.waitFor('ready') }),
  });
  const { module, bus, logs } = await compiled(
    { providers: [Log, built, starter] },
    { emitter, retain: 'kept' },
  );
  for (const n of [1, 2, 3]) {
    const events = recordEvents(module);
    const app = await module.createNestApplication().init();
    emitter.emit('a', n);
    emitter.emit('kept', n);
    expect(await bus.waitFor('kept')).toEqual(n);
    expect(await events.waitFor('ready')).toEqual(n);
    await app.close();
    expect(emitter.eventNames()).toEqual([]);
    expect(seen.splice(0)).toEqual([
      { fromFactory: 'built' },
      { retained: 'nothing stale' },
      { ready: n },
    ]);
  }
  expect(module.get(Log).heard).toEqual(['built', 1, 2, 3]);
  expect(logs.warn).toEqual([]);
  expect(module.get(HandlerDiscovery).list()).toHaveLength(1);
});

it('retrying init() after an onModuleInit failure does not bind the handlers twice', async () => {
  let tries = 0;
  const flaky = hooks({
    onModuleInit: () => (tries++ ? undefined : Promise.reject(new Error('no'))),
  });
  const { module, bus } = await compiled({ providers: [Log, flaky] });
  await expect(module.init()).rejects.toThrow('no');
  await module.init();
  await bus.emitAsync('a', 1);
  expect(module.get(Log).heard).toEqual([1]);
});

it('random sequences of init(), emit(), waitFor() and close() match a reference model', async () => {
  const steps = fc.array(fc.constantFrom('init', 'emit', 'emit', 'wait', 'close', 'close twice'), {
    maxLength: 14,
    size: 'max',
  });
  const property = fc.asyncProperty(steps, async (steps) => {
    const { module, bus } = await compiled({ providers: [Log] });
    const model = { state: 'building', held: [], heard: [], waits: [], answers: [] };
    const answer = (value) =>
      model.waits.splice(0).forEach((index) => (model.answers[index] = value));
    const waits = [];
    let app: { close(): Promise<void> } = module;
    for (const [n, step] of [...steps, 'close'].entries()) {
      if (step === 'init') {
        app = await module.createNestApplication().init();
        model.heard.push(...model.held.splice(0));
        model.state = 'running';
      } else if (step === 'emit') {
        bus.emit('a', n);
        if (model.state !== 'closed')
          (model.state === 'building' ? model.held : model.heard).push(n);
        answer(n);
      } else if (step === 'wait') {
        model.waits.push(waits.push(bus.waitFor('a').catch(({ name }) => name)) - 1);
        if (model.state === 'closed') answer('BusClosedError');
        else if (model.held.length > 0) answer(model.held.at(-1));
      } else {
        await Promise.all([app.close(), step === 'close twice' && app.close()]);
        Object.assign(model, { state: 'closed', held: [] });
        answer('BusClosedError');
        expect(module.get(Log).heard).toEqual(model.heard);
        expect(bus.listenerCount()).toBe(0);
      }
    }
    expect(await Promise.all(waits)).toEqual(model.answers);
  });
  await fc.assert(property, { seed: 11, numRuns: 60 });
});
