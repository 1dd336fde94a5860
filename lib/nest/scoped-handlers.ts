import { type ContextId, ContextIdFactory, type ModuleRef } from '@nestjs/core';
import { type Args, type Envelope, isObject } from '../core/shared.js';
import { attachedContext, isDurable, moduleRefOf, slotOf, type Wrapper } from './nest-internals.js';

/** A durable tree sees another `REQUEST` than the rest, so each kind has its own context. */
interface Contexts {
  durable?: ContextId;
  ordinary?: ContextId;
}

/** Builds the instances of request-scoped and transient handlers, in one context per event. */
export class ScopedInstances {
  /** By an event's arguments, or by the request object that `requestOf` gave for it. */
  private readonly contexts = new WeakMap<object, Contexts>();
  private readonly requests = new WeakMap<Args, unknown>();

  constructor(private readonly requestOf: ((event: Envelope) => unknown) | undefined) {}

  async resolve(wrapper: Wrapper, event: Envelope): Promise<unknown> {
    const moduleRef = moduleRefOf(wrapper);
    const contextId = this.contextFor(event, isDurable(wrapper), moduleRef);
    return moduleRef.resolve(slotOf(wrapper).token as string, contextId, { strict: true });
  }

  private contextFor(event: Envelope, durable: boolean, moduleRef: ModuleRef): ContextId {
    if (!this.requests.has(event.args)) this.requests.set(event.args, this.requestOf?.(event));
    const supplied = this.requests.get(event.args);
    const joined = attachedContext(supplied);
    if (joined !== undefined) return joined;

    const key = isObject(supplied) ? supplied : event.args;
    const contexts = this.contexts.get(key) ?? {};
    this.contexts.set(key, contexts);
    const kind = durable ? 'durable' : 'ordinary';
    return (contexts[kind] ??= createContext(supplied ?? event.payload, durable, moduleRef));
  }
}

function createContext(request: unknown, durable: boolean, moduleRef: ModuleRef): ContextId {
  const contextId = contextIdFor(request);
  moduleRef.registerRequestByContextId(
    requestValue(request, contextId.payload, durable),
    contextId,
  );
  return contextId;
}

function contextIdFor(request: unknown): ContextId {
  // A payload that happens to be a live request must not bring its context along.
  if (attachedContext(request)) return ContextIdFactory.create();
  if (request) return ContextIdFactory.getByRequest(request as Record<string, unknown>);
  // Nest does not show its strategy a falsy request, and so would never find a durable instance.
  try {
    return ContextIdFactory.getByRequest({ payload: request });
  } catch {
    // The strategy needs fields that no such event has, so the event belongs to no tenant.
    return ContextIdFactory.create();
  }
}

/** Adds a context strategy's payload as Nest's router does, but leaves the event's own untouched. */
function requestValue(request: unknown, extra: unknown, durable: boolean): unknown {
  if (extra === undefined) return request;
  if (durable) return extra;
  if (!isObject(request)) return request;
  return Object.setPrototypeOf({ ...request, ...(extra as object) }, request);
}
