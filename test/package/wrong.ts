import type { TypedEventBus } from 'nestjs-typed-events';
import './app.js';

export function mistake(events: TypedEventBus) {
  events.emit('order.created', { id: 1 });
}
