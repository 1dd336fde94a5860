/** The logger that the bus writes to: the console, or Nest's `Logger` in an app. */
export interface Log {
  error(message: string): void;
  warn(message: string): void;
  debug(message: string): void;
}
