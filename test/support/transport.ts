/** A transport that carries nothing, and notes what its bus asks of it. */
export function fakeTransport(methods = {}) {
  const steps: string[] = [];
  const step = (name: string) => async () => {
    steps.push(name);
    await methods[name]?.();
  };
  const connection = {
    ready: async () => {},
    publish: step('publish'),
    join: () => () => {},
    standBy: (on: boolean) => void step(on ? 'stand by' : 'go ahead')(),
    stop: step('stop'),
    close: step('close'),
  };
  return { steps, transport: { open: () => (steps.push('open'), connection) } };
}
