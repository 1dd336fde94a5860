import { type ContextId, ContextIdFactory, type ModuleRef } from '@nestjs/core';
import { type Envelope, isObject } from '../../core/shared.js';
import {
  attachedContext,
  isDurable,
  moduleRefOf,
  locationOf,
  type Wrapper,
} from '../common/nest-internals.js';

/**
 * Durable providers get a different `REQUEST` from other providers, so each kind has its own
 * context id.
 */
interface ContextIds {
  durable?: ContextId;
  ordinary?: ContextId;
}

/**
 * Resolves instances of the request-scoped and transient providers that have handlers. By default,
 * each event gets its own dependency injection context, and so does each retry.
 */
export class ScopedInstances {
  /**
   * The Nest context ids of each delivery attempt. The key is the request object that `requestOf`
   * returned, or else the event's `args` array (first attempt) or its envelope (retries).
   */
  private readonly contexts = new WeakMap<object, ContextIds>();
  private readonly requests = new WeakMap<object, unknown>();

  constructor(private readonly requestOf: ((event: Envelope) => unknown) | undefined) {}

  async resolve(wrapper: Wrapper, event: Envelope): Promise<unknown> {
    const moduleRef = moduleRefOf(wrapper);
    const contextId = this.contextFor(event, isDurable(wrapper), moduleRef);
    return moduleRef.resolve(locationOf(wrapper).token as string, contextId, { strict: true });
  }

  private contextFor(event: Envelope, durable: boolean, moduleRef: ModuleRef): ContextId {
    // All handlers of one event share a context, keyed by the event's `args` array. A retry is
    // keyed by its own envelope, so that the retry does not reuse instances that the failed attempt
    // left half changed.
    const isRetry = (event.attempt ?? 1) > 1;
    const attempt = isRetry ? event : event.args;
    if (!this.requests.has(attempt)) this.requests.set(attempt, this.requestOf?.(event));
    const supplied = this.requests.get(attempt);
    const existingContext = attachedContext(supplied);
    if (existingContext !== undefined) return existingContext;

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
  // If the event's payload is a request that Nest's router has handled, create a new context.
  // `getByRequest` would return the router's context for that request.
  if (attachedContext(request)) return ContextIdFactory.create();
  if (request) return ContextIdFactory.getByRequest(request as Record<string, unknown>);
  // Wrap a falsy payload in an object. Nest skips the `ContextIdStrategy` for a falsy request, and
  // so would never find a durable provider's instance.
  try {
    return ContextIdFactory.getByRequest({ payload: request });
  } catch {
    // The app's `ContextIdStrategy` threw, presumably because the event lacks the fields that
    // identify a tenant. Fall back to a new context that belongs to no tenant.
    return ContextIdFactory.create();
  }
}

/**
 * Builds the `REQUEST` value. Merges in the context strategy's payload as Nest's router does, but
 * without mutating the event's payload.
 */
function requestValue(request: unknown, extra: unknown, durable: boolean): unknown {
  if (extra === undefined) return request;
  if (durable) return extra;
  if (!isObject(request)) return request;
  return Object.setPrototypeOf({ ...request, ...(extra as object) }, request);
}
