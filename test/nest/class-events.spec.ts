import { expect, it } from '@jest/globals';
import { OnEvent, TypedEventBus } from 'nestjs-typed-events';

class OrderCreated {}
const WAY = /emit\('order.created', new OrderCreated\(\)\) and @OnEvent\('order.created'\)/;

it.each(['emit', 'emitAsync', 'publish', 'waitFor'])(
  'shows the way where %s is given an instance for a name',
  (method) =>
    expect(async () => new TypedEventBus()[method](new OrderCreated())).rejects.toThrow(WAY),
);

it('shows the way where @OnEvent is given a class', () => {
  expect(() => {
    class Mail {
      @OnEvent(OrderCreated as never) send() {}
    }
    return Mail;
  }).toThrow(WAY);
});
