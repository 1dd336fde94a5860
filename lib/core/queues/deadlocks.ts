// Searches the wait-for graph for deadlocks. A blocked emit waits for a resource, running calls hold
// that resource, and those calls may in turn await blocked emits. Each search takes linear time.
import type { AwaitableEmit, ControlledCall } from '../contracts/flow-control.js';

/** What an emit can wait for: a slot in a queue, or room in a batch handler's backlog. */
export interface ContendedResource {
  /** The value of `QueueWatchdog.now` when the resource was last released. */
  readonly lastProgressAt: number;
  /**
   * The running calls that hold the resource. The resource is released when any of these calls
   * ends.
   */
  holders(): ControlledCall[];
}

/** An emit whose listener call is waiting for a slot or for room in a backlog. */
export interface BlockedEmit {
  readonly emit: AwaitableEmit;
  readonly resource: ContendedResource;
  /** A counter that orders the emits. Later emits have higher values. */
  readonly sequence: number;
  /** The running calls that await the emit, directly or through other listeners. */
  awaitedBy: readonly ControlledCall[];
}

/**
 * Returns the emits that can never proceed, oldest first. An emit is stuck if every call that
 * occupies the queue it waits for is itself awaiting a stuck emit. Only emits that a running
 * listener call awaits are considered.
 */
export function findStuckEmits<Emit extends BlockedEmit>(emits: readonly Emit[]): Emit[] {
  const awaited = emits.filter(({ awaitedBy }) => awaitedBy.length > 0);
  const emitsByResource = groupBy(awaited, ({ resource }) => [resource]);
  const blockedCounts = new Map<ControlledCall, number>();
  for (const [call, list] of groupBy(awaited, ({ awaitedBy }) => awaitedBy)) {
    blockedCounts.set(call, list.length);
  }
  const resourcesByHolder = groupBy([...emitsByResource.keys()], (each) => each.holders());

  // Start with every resource marked as stuck, then eliminate. A call that awaits no stuck emit
  // will finish, so the resources that the call occupies are not stuck. Repeat for the calls that
  // were waiting only for those resources.
  const stuck = new Set(emitsByResource.keys());
  const willEnd = [...resourcesByHolder.keys()].filter((call) => !blockedCounts.has(call));
  for (const holder of willEnd) {
    for (const resource of resourcesByHolder.get(holder) ?? []) {
      if (!stuck.delete(resource)) continue;
      for (const call of emitsByResource.get(resource)!.flatMap(({ awaitedBy }) => awaitedBy)) {
        const count = blockedCounts.get(call)! - 1;
        blockedCounts.set(call, count);
        if (count === 0) willEnd.push(call);
      }
    }
  }
  return awaited.filter(({ resource }) => stuck.has(resource));
}

/**
 * Picks the emits to abort in order to break each deadlock cycle. The victims are the emits awaited
 * by the listener call that joined the cycle last. An emit that is merely queued behind a cycle is
 * not picked, because it proceeds once the cycle is broken.
 */
export function findDeadlockVictims<Emit extends BlockedEmit>(emits: readonly Emit[]): Emit[] {
  const stuck = findStuckEmits(emits);
  const emitsByAwaiter = groupBy(stuck, ({ awaitedBy }) => awaitedBy);
  const visited = new Set<ContendedResource>();
  const victims: Emit[] = [];

  for (const start of stuck) {
    // Walk the wait-for graph: from a resource to the newest call holding it, then to the resource
    // that the call's newest emit waits for.
    const path: { resource: ContendedResource; awaited: Emit[] }[] = [];
    let { resource } = start;
    while (!visited.has(resource)) {
      visited.add(resource);
      const awaited = emitsByAwaiter.get(resource.holders().at(-1)!);
      if (awaited === undefined) break;
      path.push({ resource, awaited });
      resource = awaited.at(-1)!.resource;
    }
    const cycleStart = path.findIndex((step) => step.resource === resource);
    if (cycleStart < 0) continue;
    const cycle = path.slice(cycleStart).map(({ awaited }) => awaited);
    const newest = cycle.reduce((a, b) => (a.at(-1)!.sequence > b.at(-1)!.sequence ? a : b));
    const contested = newest.at(-1)!.resource;
    for (const emit of newest) if (emit.resource === contested) victims.push(emit);
  }
  return victims;
}

/** Groups items by key, preserving order. An item with several keys appears in several groups. */
function groupBy<Item, Key>(
  items: readonly Item[],
  keysOf: (item: Item) => readonly Key[],
): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    for (const key of keysOf(item)) {
      if (groups.has(key)) groups.get(key)!.push(item);
      else groups.set(key, [item]);
    }
  }
  return groups;
}
