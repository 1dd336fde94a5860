export { withEvents, type WithEventsOptions } from './with-events.js';
