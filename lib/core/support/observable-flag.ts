import { noop } from './values.js';

/** Says whether a part is in use. Whoever depends on that is told, and so need not keep asking. */
export class ObservableFlag {
  on = false;
  onFlip: () => void = noop;

  set(on: boolean): void {
    if (on === this.on) return;
    this.on = on;
    this.onFlip();
  }
}
