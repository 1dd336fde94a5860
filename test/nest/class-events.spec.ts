import { expect, it } from '@jest/globals';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';

class OrderCreated {}
const NAMED_EVENT_EXAMPLE =
  /emit\('order.created', new OrderCreated\(\)\) and @OnEvent\('order.created'\)/;

it.each(['emit', 'emitAsync', 'publish', 'waitFor'])(
  '%s() fails with a usage example when given a class instance as the event name',
  (method) =>
    expect(async () => new TypedEventBus()[method](new OrderCreated())).rejects.toThrow(
      NAMED_EVENT_EXAMPLE,
    ),
);

it('@OnEvent throws with a usage example when given a class as the event name', () => {
  expect(() => {
    class Mail {
      @OnEvent(OrderCreated as never) send() {}
    }
    return Mail;
  }).toThrow(NAMED_EVENT_EXAMPLE);
});
