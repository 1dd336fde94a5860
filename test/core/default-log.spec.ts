import { expect, it } from '@jest/globals';
import { TypedEventBus } from 'nestjs-typed-events/core';
import { keptConsole } from '../support/console.js';
import { range, throwing } from '../support/helpers.js';

const logs = keptConsole();

function logOf(error) {
  const bus = new TypedEventBus();
  bus.on('a', throwing(error));
  bus.emit('a');
  return logs.error.join('\n');
}

it('logs the cause of an error, and the members of an AggregateError', () => {
  const cause = new AggregateError([new Error('refused on IPv6'), new Error('refused on IPv4')]);
  expect(logOf(new TypeError('fetch failed', { cause }))).toMatch(
    /fetch failed.*Caused by: AggregateError.*Error 1 of 2: Error: refused on IPv6.*Error 2 of 2/s,
  );
});

it('logs no field of a cause, and no cause that is not an Error', () => {
  const cause = Object.assign(new Error('inner', { cause: 'secret' }), { body: 'secret' });
  expect(logOf(new AggregateError([{ card: 'secret' }], 'outer', { cause }))).not.toContain(
    'secret',
  );
});

it('logs at most four levels of causes', () => {
  const chain = range(50).reduce((cause, n) => new Error(`level ${n}`, { cause }), undefined);
  expect(logOf(chain).match(/Caused by|left out/g)).toEqual([
    ...range(4).map(() => 'Caused by'),
    'left out',
  ]);
});

it('logs at most ten members of an AggregateError', () => {
  const error = new AggregateError(range(500).map(() => new Error('member')));
  expect(logOf(error).match(/of 500/g)).toHaveLength(10);
});

it('logs an error that is its own cause once', () => {
  const error = new Error('circular');
  error.cause = error;
  expect(logOf(error)).not.toContain('Caused by');
});
