export type Method = (...args: unknown[]) => unknown;

/** Passes the calls of one object's method through `around`. Returns a function that removes the wrapper. */
export function wrap<Target extends object>(
  target: Target,
  key: keyof Target & string,
  around: (call: Method, args: unknown[]) => unknown,
): () => void {
  const methods = target as Record<string, Method>;
  const original = methods[key]!;
  const wasOwn = Object.hasOwn(target, key);
  let isEnabled = true;
  const wrapper: Method = (...args) =>
    isEnabled ? around(original.bind(target), args) : original.apply(target, args);
  methods[key] = wrapper;
  return () => {
    isEnabled = false;
    // If other code has wrapped the method in the meantime, restoring the original would remove
    // that wrapper too. Leave this wrapper in place, disabled.
    if (methods[key] !== wrapper) return;
    if (wasOwn) methods[key] = original;
    else delete methods[key];
  };
}

/** Redefines `target[key]` so that `callback` runs each time the property is read. */
export function onRead<Target extends object>(
  target: Target,
  key: keyof Target,
  callback: () => void,
): void {
  const descriptor = Object.getOwnPropertyDescriptor(target, key);
  let value = target[key];
  Object.defineProperty(target, key, {
    configurable: true,
    enumerable: true,
    get() {
      callback();
      return descriptor?.get ? descriptor.get.call(target) : value;
    },
    set: descriptor?.set ?? ((given: typeof value) => (value = given)),
  });
}
