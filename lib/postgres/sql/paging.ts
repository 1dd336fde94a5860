/** The most events that one statement reads or moves for one group or instance. */
export const PAGE_EVENTS = 500;

/** A page ends with the event that takes it past this many bytes. */
export const PAGE_BYTES = 4 * 1024 * 1024;

/** The most rows that one statement deletes or updates in a table, outside the handling of events. */
export const BATCH_ROWS = 10_000;
