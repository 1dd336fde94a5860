import { noop } from './values.js';

/**
 * A boolean that calls `onFlip` whenever the value changes, so that other code learns without
 * polling that a feature has been switched on or off.
 */
export class NotifyingFlag {
  on = false;
  onFlip: () => void = noop;

  set(on: boolean): void {
    if (on === this.on) return;
    this.on = on;
    this.onFlip();
  }
}
