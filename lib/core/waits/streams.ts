import { Observable } from 'rxjs';
import type { Envelope, Name } from '../common/envelope.js';
import { BufferOverflowError } from '../common/errors.js';
import {
  ANY,
  checkOptions,
  COUNT,
  COUNT_OR_INFINITY,
  type ValidationRules,
} from '../common/option-rules.js';
import { parseSelector } from '../common/selector.js';
import { LinkedList } from '../support/linked-list.js';
import { quoteAll } from '../support/text.js';
import type { WaitSource } from './wait.js';
import { BaseWatcher, WATCH_RULES, type WatchOptions } from './watch.js';

const DEFAULT_BUFFER_SIZE = 10_000;
const OVERFLOW_POLICIES = ['error', 'drop-oldest', 'drop-newest'] as const;

export interface StreamSettings extends WatchOptions {
  readonly limit?: number;
  readonly bufferSize?: number;
  readonly overflow?: (typeof OVERFLOW_POLICIES)[number];
}

const OBSERVE_RULES: ValidationRules = { ...WATCH_RULES, endOn: ANY, limit: COUNT_OR_INFINITY };
const ITERATE_RULES: ValidationRules = {
  ...OBSERVE_RULES,
  bufferSize: COUNT,
  overflow: {
    expected: `one of ${quoteAll(OVERFLOW_POLICIES)}`,
    test: (value) => OVERFLOW_POLICIES.some((policy) => policy === value),
  },
};

type StreamSource = Pick<WaitSource, 'watchers' | 'closeIfLate'>;

interface Sink {
  next(value: unknown): void;
  error(reason: unknown): void;
  complete(): void;
}

/** Pushes each selected event into a sink. */
class EventStream extends BaseWatcher {
  private sink!: Sink;
  private remaining = Infinity;

  constructor(
    private readonly source: StreamSource,
    label: string,
    parts: readonly Name[],
    options: StreamSettings,
  ) {
    super(label, source.watchers, parts, options);
  }

  start(sink: Sink, limit = Infinity): void {
    this.sink = sink;
    this.remaining = limit;
    this.subscribe();
    this.source.closeIfLate?.(this);
  }

  fail(reason: unknown): void {
    if (this.hasEnded) return;
    this.end();
    this.sink.error(reason);
  }

  close(): void {
    if (this.hasEnded) return;
    this.end();
    this.sink.complete();
  }

  protected take(event: Envelope): boolean {
    // Unsubscribe before delivering the last event, since the sink may emit again before it
    // returns.
    const isLast = --this.remaining === 0;
    if (isLast) this.end();
    this.sink.next(this.toOutputValue(event));
    if (isLast) this.sink.complete();
    return true;
  }
}

export function observe(
  source: StreamSource,
  selector: unknown,
  options: StreamSettings = {},
): Observable<unknown> {
  checkOptions(options, OBSERVE_RULES, 'observe()');
  const parts = parseSelector(selector);
  const create = (): EventStream => new EventStream(source, 'observe()', parts, options);
  // Create a throwaway stream, so that bad options throw from `observe()` and not at the first
  // subscription.
  create();
  return new Observable((subscriber) => {
    const stream = create();
    stream.start(subscriber, options.limit);
    return () => stream.close();
  });
}

export function iterate(
  source: StreamSource,
  label: string,
  parts: readonly Name[],
  options: StreamSettings = {},
  overrides?: StreamSettings,
): AsyncIterableIterator<unknown> {
  checkOptions(options, ITERATE_RULES, label);
  return new EventIterator(
    new EventStream(source, label, parts, { ...options, ...overrides }),
    options,
  );
}

interface PendingRead {
  resolve(result: IteratorResult<unknown>): void;
  reject(reason: unknown): void;
}

/**
 * Adapts a push stream to an async iterator, with a bounded buffer. The end of the stream, or its
 * error, is delivered after the buffered events.
 */
class EventIterator implements AsyncIterableIterator<unknown> {
  private buffer = new LinkedList<unknown>();
  private readonly pendingReads = new LinkedList<PendingRead>();
  private ended = false;
  private failure: { readonly reason: unknown } | undefined;

  constructor(
    private readonly stream: EventStream,
    private readonly options: StreamSettings,
  ) {
    const sink: Sink = {
      next: (value) => this.push(value),
      error: (reason) => this.end({ reason }),
      complete: () => this.end(undefined),
    };
    stream.start(sink, options.limit);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<unknown>> {
    return new Promise((resolve, reject) => {
      this.pendingReads.push({ resolve, reject });
      this.settlePendingReads();
    });
  }

  return(): Promise<IteratorResult<unknown>> {
    this.buffer = new LinkedList();
    this.failure = undefined;
    this.stream.close();
    return Promise.resolve({ done: true, value: undefined });
  }

  private push(value: unknown): void {
    const { bufferSize = DEFAULT_BUFFER_SIZE, overflow = 'error' } = this.options;
    if (this.buffer.size >= bufferSize) {
      if (overflow === 'drop-newest') return;
      if (overflow === 'error') return this.overflow(bufferSize);
      this.buffer.shift();
    }
    this.buffer.push(value);
    this.settlePendingReads();
  }

  private overflow(bufferSize: number): void {
    const reason = new BufferOverflowError(
      `More than ${bufferSize} events of ${quoteAll(this.stream.parts)} are waiting to be read. ` +
        'Read faster, raise "bufferSize", or set "overflow" to "drop-oldest" or "drop-newest".',
    );
    this.end({ reason });
    this.stream.close();
  }

  private end(failure: { readonly reason: unknown } | undefined): void {
    if (this.ended) return;
    this.ended = true;
    this.failure = failure;
    this.settlePendingReads();
  }

  private settlePendingReads(): void {
    while (this.pendingReads.size > 0 && (this.buffer.size > 0 || this.ended)) {
      const request = this.pendingReads.shift()!;
      if (this.buffer.size > 0) {
        request.resolve({ done: false, value: this.buffer.shift() });
      } else if (this.failure === undefined) {
        request.resolve({ done: true, value: undefined });
      } else {
        request.reject(this.failure.reason);
        this.failure = undefined;
      }
    }
  }
}
