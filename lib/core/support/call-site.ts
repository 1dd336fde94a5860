/** Where a public method was called from. Costs microseconds, so take one only when it is used. */
export class CallSite {
  private readonly trace: { stack?: string };

  /** @param entry The public method: the trace starts at its caller. */
  constructor(entry: object) {
    const { captureStackTrace } = Error as { captureStackTrace?: (to: object, at: object) => void };
    this.trace = captureStackTrace === undefined ? new Error() : {};
    captureStackTrace?.(this.trace, entry);
  }

  /** The calling function and its place, as a stack trace has it. */
  get caller(): string {
    return this.frames[0]?.trim().replace(/^at /, '') ?? 'an unknown place';
  }

  /** The classes whose methods are on the stack, innermost first. */
  get classNames(): string[] {
    return this.frames.flatMap((frame) => /^\s*at (?:async )?([\w$]+)\./.exec(frame)?.[1] ?? []);
  }

  /** Gives an error that is raised from a timer the stack of the call that it is about. */
  stamp(error: Error): Error {
    error.stack = [`${error.name}: ${error.message}`, ...this.frames].join('\n');
    return error;
  }

  private get frames(): string[] {
    return String(this.trace.stack).split('\n').slice(1);
  }
}

// All that is decided by the text of a stack trace goes through these two. Each use keeps a promise
// that no state can, and is tested on each supported version of Nest and Node.

/** Whether a stack has a frame of one of these functions, each as `name` or `Class.method`. */
export function hasFrameOf(stack: string, functions: readonly string[]): boolean {
  return functions.some((name) => stack.includes(` ${name} (`) || stack.includes(`.${name} (`));
}

/** Whether EventEmitter2 calls `relay` from `emit`. Nothing else tells that from `emitAsync`. */
export function isCalledByEmit(relay: object): boolean {
  return hasFrameOf(new CallSite(relay).caller, ['emit']);
}
