import { AsyncLocalStorage } from 'node:async_hooks';
import type { CallContext, Envelope, TransactionAction, Name } from '../core/shared.js';
import { escapeLabel } from './mermaid.js';

/** An event or a handler in the diagram. */
interface GraphNode {
  readonly id: string;
  /** The outgoing edges: each target node, and how many times this node led to it. */
  readonly next: Map<GraphNode, number>;
}

/**
 * A graph of which events ran which handlers, and which events those handlers emitted, for
 * `toMermaid`.
 */
export class EventGraph {
  private readonly events = new Map<Name, GraphNode>();
  private readonly handlers = new Map<string, GraphNode>();
  private readonly failed = new Set<string>();
  /** The name of the handler that is running, tracked across the handler's awaits. */
  private readonly currentHandler = new AsyncLocalStorage<string | undefined>();
  /**
   * For each event that is delayed until a transaction commits, the handler that emitted the event.
   * Saved at emit time, because the commit delivers the event in a different async context.
   */
  private readonly heldEventEmitters = new WeakMap<Envelope, string | undefined>();
  private released: Envelope | undefined = undefined;

  held(action: TransactionAction, event: Envelope): void {
    if (action === 'hold') this.heldEventEmitters.set(event, this.currentHandler.getStore());
    this.released = action === 'release' ? event : undefined;
  }

  emitted(name: Name): void {
    const event = nodeOf(this.events, name, 'e');
    const { released } = this;
    this.released = undefined;
    const handler =
      released?.name === name
        ? this.heldEventEmitters.get(released)
        : this.currentHandler.getStore();
    if (handler !== undefined) connect(nodeOf(this.handlers, handler, 'h'), event);
  }

  /** Runs a listener call, and adds an edge from the event to the handler. */
  runRecorded(next: () => unknown, { event, handler }: CallContext): unknown {
    // Forget the event that a commit last passed on for delivery. If `emitted()` has not consumed
    // the event by now, it was for this `afterCommit` listener, and must not be matched to a later
    // emit.
    this.released = undefined;
    connect(nodeOf(this.events, event.name, 'e'), nodeOf(this.handlers, handler, 'h'));
    return this.currentHandler.run(handler, next);
  }

  /**
   * Runs a listener call that the graph omits, so that the listener's emits are not attributed to
   * another handler.
   */
  runUnrecorded(next: () => unknown): unknown {
    return this.currentHandler.run(undefined, next);
  }

  markFailed(handler: string): void {
    this.failed.add(handler);
  }

  clear(): void {
    for (const store of [this.events, this.handlers, this.failed]) store.clear();
  }

  /** Disables the `AsyncLocalStorage`, which slows every promise in the process while enabled. */
  stop(): void {
    this.currentHandler.disable();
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

function nodeOf<Key>(nodes: Map<Key, GraphNode>, key: Key, prefix: string): GraphNode {
  const node = nodes.get(key) ?? { id: `${prefix}${nodes.size}`, next: new Map() };
  nodes.set(key, node);
  return node;
}

function connect(from: GraphNode, to: GraphNode): void {
  from.next.set(to, (from.next.get(to) ?? 0) + 1);
}
