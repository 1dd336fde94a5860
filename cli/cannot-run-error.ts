/** Aborts a command: the message is printed and the exit code is 2. No file has been changed. */
export class CannotRunError extends Error {}
