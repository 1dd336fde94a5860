export type Method = (...args: unknown[]) => unknown;

/** Passes the calls of one object's method through `around`. Returns the function that undoes it. */
export function wrap<Target extends object>(
  target: Target,
  key: keyof Target & string,
  around: (call: Method, args: unknown[]) => unknown,
): () => void {
  const methods = target as Record<string, Method>;
  const [plain, wasOwn] = [methods[key]!, Object.hasOwn(target, key)];
  let isOn = true;
  const wrapper: Method = (...args) =>
    isOn ? around(plain.bind(target), args) : plain.apply(target, args);
  methods[key] = wrapper;
  return () => {
    isOn = false;
    // What was put on top since then stays.
    if (methods[key] !== wrapper) return;
    if (wasOwn) methods[key] = plain;
    else delete methods[key];
  };
}

/** Calls back whenever one object's property is read. */
export function onRead<Target extends object>(
  target: Target,
  key: keyof Target,
  callback: () => void,
): void {
  const earlier = Object.getOwnPropertyDescriptor(target, key);
  let value = target[key];
  Object.defineProperty(target, key, {
    configurable: true,
    enumerable: true,
    get() {
      callback();
      return earlier?.get ? earlier.get.call(target) : value;
    },
    set: earlier?.set ?? ((given: typeof value) => (value = given)),
  });
}
