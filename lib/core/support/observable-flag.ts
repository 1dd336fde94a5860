import { noop } from './values.js';

/**
 * A boolean that calls `onFlip` when it changes. Dependents use it to learn that a feature has been
 * switched on or off, without polling.
 */
export class ObservableFlag {
  on = false;
  onFlip: () => void = noop;

  set(on: boolean): void {
    if (on === this.on) return;
    this.on = on;
    this.onFlip();
  }
}
