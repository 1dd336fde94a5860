import { AsyncLocalStorage } from 'node:async_hooks';
import type { CallContext, Envelope, TransactionAction, Name } from '../core/shared.js';
import { escapeLabel } from './mermaid.js';

/** An event or a handler in the diagram. */
interface FlowNode {
  readonly id: string;
  /** The nodes that it led to, and how many times. */
  readonly next: Map<FlowNode, number>;
}

/** Which event ran which handler, and what that emitted. */
export class Flow {
  private readonly events = new Map<Name, FlowNode>();
  private readonly handlers = new Map<string, FlowNode>();
  private readonly failed = new Set<string>();
  /** The handler whose work is running, which stays known across its awaits. */
  private readonly running = new AsyncLocalStorage<string | undefined>();
  /** Who emitted each event that a transaction holds. It is released in the context of another. */
  private readonly holders = new WeakMap<Envelope, string | undefined>();
  private released: Envelope | undefined = undefined;

  held(action: TransactionAction, event: Envelope): void {
    if (action === 'hold') this.holders.set(event, this.running.getStore());
    this.released = action === 'release' ? event : undefined;
  }

  emitted(name: Name): void {
    const event = nodeOf(this.events, name, 'e');
    const { released } = this;
    this.released = undefined;
    const handler = released?.name === name ? this.holders.get(released) : this.running.getStore();
    if (handler !== undefined) connect(nodeOf(this.handlers, handler, 'h'), event);
  }

  /** Runs a listener call, and notes it. */
  call(next: () => unknown, { event, handler }: CallContext): unknown {
    // What was released was this call, of an `afterCommit` listener.
    this.released = undefined;
    connect(nodeOf(this.events, event.name, 'e'), nodeOf(this.handlers, handler, 'h'));
    return this.running.run(handler, next);
  }

  /** Runs a listener call that the diagram leaves out, so that its emits are not another's. */
  skip(next: () => unknown): unknown {
    return this.running.run(undefined, next);
  }

  markFailed(handler: string): void {
    this.failed.add(handler);
  }

  clear(): void {
    for (const store of [this.events, this.handlers, this.failed]) store.clear();
  }

  /** While it is enabled, an `AsyncLocalStorage` slows every promise in the process. */
  stop(): void {
    this.running.disable();
  }

  toMermaid(): string {
    const lines = ['flowchart LR'];
    for (const [name, { id }] of this.events) lines.push(`${id}(["${escapeLabel(name)}"])`);
    for (const [name, { id }] of this.handlers) {
      lines.push(`${id}["${escapeLabel(name)}${this.failed.has(name) ? ' (failed)' : ''}"]`);
    }
    for (const { id, next } of [...this.events.values(), ...this.handlers.values()]) {
      for (const [target, count] of next) {
        lines.push(`${id} -->${count > 1 ? `|${count} times|` : ''} ${target.id}`);
      }
    }
    return lines.join('\n  ');
  }
}

function nodeOf<Key>(nodes: Map<Key, FlowNode>, key: Key, prefix: string): FlowNode {
  const node = nodes.get(key) ?? { id: `${prefix}${nodes.size}`, next: new Map() };
  nodes.set(key, node);
  return node;
}

function connect(from: FlowNode, to: FlowNode): void {
  from.next.set(to, (from.next.get(to) ?? 0) + 1);
}
