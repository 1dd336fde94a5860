import { writeSync } from 'node:fs';

const CLEAR_LINE = '\r\x1b[K';
const REDRAW_INTERVAL_MS = 100;
let drawnAt = 0;

/** Shows a progress line on stderr, if stderr is a terminal. An empty text clears the line. */
export function showProgress(text = ''): void {
  // The write is synchronous, because the compiler blocks the event loop.
  if (process.stderr.isTTY) writeSync(2, `${CLEAR_LINE}${text}`);
  drawnAt = Date.now();
}

/** Yields each item while showing the progress as "text: 3 of 10". */
export function* withProgress<Item>(text: string, items: readonly Item[]): Generator<Item> {
  for (const [index, item] of items.entries()) {
    if (index === 0 || Date.now() - drawnAt > REDRAW_INTERVAL_MS) {
      showProgress(`${text}: ${index + 1} of ${items.length}`);
    }
    yield item;
  }
}
