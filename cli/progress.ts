import { writeSync } from 'node:fs';

const CLEAR_LINE = '\r\x1b[K';
const REDRAW_INTERVAL_MS = 100;
let drawnAt = 0;

/** Shows what the command is doing, on a terminal only. Without a text it clears the line. */
export function showProgress(text = ''): void {
  // Written at once, since the compiler leaves the event loop no turn.
  if (process.stderr.isTTY) writeSync(2, `${CLEAR_LINE}${text}`);
  drawnAt = Date.now();
}

/** Goes through `items`, and shows how far it is. */
export function* withProgress<Item>(text: string, items: readonly Item[]): Generator<Item> {
  for (const [index, item] of items.entries()) {
    if (index === 0 || Date.now() - drawnAt > REDRAW_INTERVAL_MS) {
      showProgress(`${text}: ${index + 1} of ${items.length}`);
    }
    yield item;
  }
}
