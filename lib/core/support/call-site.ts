/**
 * Records where a public method was called from. Capturing a stack trace costs microseconds, so
 * create a `CallSite` only when it will be used.
 */
export class CallSite {
  private readonly trace: { stack?: string };

  /** @param entry The public method. The stack trace starts at the caller of this method. */
  constructor(entry: object) {
    const { captureStackTrace } = Error as { captureStackTrace?: (to: object, at: object) => void };
    this.trace = captureStackTrace === undefined ? new Error() : {};
    captureStackTrace?.(this.trace, entry);
  }

  /** The caller's function name and source location, as printed in a stack trace. */
  get caller(): string {
    return this.frames[0]?.trim().replace(/^at /, '') ?? 'an unknown place';
  }

  /** The classes whose methods are on the stack, innermost first. */
  get classNames(): string[] {
    return this.frames.flatMap((frame) => /^\s*at (?:async )?([\w$]+)\./.exec(frame)?.[1] ?? []);
  }

  /**
   * Replaces an error's stack with this call site, so that an error thrown from a timer points at
   * the user's call.
   */
  stamp(error: Error): Error {
    error.stack = [`${error.name}: ${error.message}`, ...this.frames].join('\n');
    return error;
  }

  private get frames(): string[] {
    return String(this.trace.stack).split('\n').slice(1);
  }
}

// The two functions below are the only places where behaviour depends on the text of a stack trace.
// They are used only where the information is not available in any other way, and each use is
// tested on every supported version of Nest and Node.

/** Whether `stack` contains a frame of any of `functions`, given as `name` or `Class.method`. */
export function hasFrameOf(stack: string, functions: readonly string[]): boolean {
  return functions.some((name) => stack.includes(` ${name} (`) || stack.includes(`.${name} (`));
}

/**
 * Whether EventEmitter2's `emit`, rather than `emitAsync`, made the current call to `relay`. Reads
 * the stack trace, because nothing else tells the two methods apart.
 *
 * @param relay The running listener that forwards EventEmitter2's events to the bus.
 */
export function isCalledByEmit(relay: object): boolean {
  return hasFrameOf(new CallSite(relay).caller, ['emit']);
}
