import { type ContextId, ContextIdFactory, type ModuleRef } from '@nestjs/core';
import { type Envelope, isObject } from '../../core/shared.js';
import {
  attachedContext,
  isDurable,
  moduleRefOf,
  slotOf,
  type Wrapper,
} from '../common/nest-internals.js';

/** A durable tree sees another `REQUEST` than the rest, so each kind has its own context. */
interface Contexts {
  durable?: ContextId;
  ordinary?: ContextId;
}

/** Builds the instances of request-scoped and transient handlers, in one context per event and attempt. */
export class ScopedInstances {
  /** By the identity of an attempt, or by the request object that `requestOf` gave for it. */
  private readonly contexts = new WeakMap<object, Contexts>();
  private readonly requests = new WeakMap<object, unknown>();

  constructor(private readonly requestOf: ((event: Envelope) => unknown) | undefined) {}

  async resolve(wrapper: Wrapper, event: Envelope): Promise<unknown> {
    const moduleRef = moduleRefOf(wrapper);
    const contextId = this.contextFor(event, isDurable(wrapper), moduleRef);
    return moduleRef.resolve(slotOf(wrapper).token as string, contextId, { strict: true });
  }

  private contextFor(event: Envelope, durable: boolean, moduleRef: ModuleRef): ContextId {
    // The handlers of one event share a context, through its arguments. A retry has an envelope of
    // its own, and must not get the instances that the failed attempt left half changed.
    const isRetry = (event.attempt ?? 1) > 1;
    const attempt = isRetry ? event : event.args;
    if (!this.requests.has(attempt)) this.requests.set(attempt, this.requestOf?.(event));
    const supplied = this.requests.get(attempt);
    const joined = attachedContext(supplied);
    if (joined !== undefined) return joined;

    const isSharedRequest = isObject(supplied) && !(isRetry && supplied === event.payload);
    const key = isSharedRequest ? supplied : attempt;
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
