/** Ends a command with its message and the exit code 2. Nothing has been written by then. */
export class CannotRunError extends Error {}
