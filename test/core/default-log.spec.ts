import { describe, expect, it } from '@jest/globals';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { keptConsole } from '../support/console.js';
import { range, throwing, turn } from '../support/helpers.js';

const logs = keptConsole();

/** The text that a bus without `onError` logs when a listener throws `error`. */
function logOf(error) {
  const bus = new TypedEventBus();
  bus.on('a', throwing(error));
  bus.emit('a');
  return logs.error.join('\n');
}

describe('the default log of a listener error', () => {
  it('includes each error of an AggregateError given as the cause', () => {
    const cause = new AggregateError([new Error('refused on IPv6'), new Error('refused on IPv4')]);
    expect(logOf(new TypeError('fetch failed', { cause }))).toMatch(
      /fetch failed.*Caused by: AggregateError.*Error 1 of 2: Error: refused on IPv6.*Error 2 of 2/s,
    );
  });

  it.each([
    ['the custom fields of a cause', Object.assign(new Error('inner'), { body: 'secret' })],
    ['a nested cause that is not an Error', new Error('inner', { cause: 'secret' })],
  ])('omits %s', (_, cause) => {
    const log = logOf(new Error('outer', { cause }));
    expect(log).toContain('Caused by: Error: inner');
    expect(log).not.toContain('secret');
  });

  it('omits a member of an AggregateError that is not an Error', () => {
    const log = logOf(new AggregateError([{ card: 'secret' }], 'outer'));
    expect(log).toContain('AggregateError: outer');
    expect(log).not.toContain('secret');
  });

  it('includes at most four levels of causes', () => {
    const chain = range(50).reduce((cause, n) => new Error(`level ${n}`, { cause }), undefined);
    expect(logOf(chain).match(/Caused by|left out/g)).toEqual([
      ...range(4).map(() => 'Caused by'),
      'left out',
    ]);
  });

  it('includes at most ten members of an AggregateError', () => {
    const error = new AggregateError(range(500).map(() => new Error('member')));
    expect(logOf(error).match(/of 500/g)).toHaveLength(10);
  });

  it('does not repeat an error whose cause is the error itself', () => {
    const error = new Error('circular');
    error.cause = error;
    const log = logOf(error);
    expect(log).toContain('Error: circular');
    expect(log).not.toContain('Caused by');
  });
});

describe('an onError that rethrows its error', () => {
  it.each([
    ['synchronously', (error) => throwing(error)()],
    ['as a rejection', (error) => Promise.reject(error)],
  ])('keeps the default log, with one line, when it rethrows %s', async (_, onError) => {
    const bus = new TypedEventBus({ onError });
    bus.on('a', throwing(new Error('boom')));
    bus.emit('a');
    await turn();
    expect(logs.error).toEqual([expect.stringContaining('failed on "a": Error: boom')]);
  });

  it('receives every overflow, while the log prints the first and counts the rest', async () => {
    const reported = [];
    const onError = (error) => {
      reported.push(error);
      throw error;
    };
    const bus = new TypedEventBus({ onError });
    bus.on('a', turn, { concurrency: 1, maxQueued: 1 });
    for (const count of range(102)) bus.emit('a', count);
    await bus.close();
    expect(reported).toHaveLength(100);
    expect(logs.error).toEqual([
      expect.stringContaining('failed on "a": BufferOverflowError'),
      expect.stringContaining('failed on 99 more events'),
    ]);
  });
});
