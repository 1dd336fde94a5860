import { expect, it, jest } from '@jest/globals';
import { range } from '../support/helpers.js';
import { describeWithRedis, STREAM, useRedis } from '../support/redis.js';

describeWithRedis('a script that only publishes', () => {
  const redis = useRedis();

  it('resolves idle() only after Redis has stored every publish(), including calls from listeners', async () => {
    const { bus } = await redis.bus({ consume: false });
    const publish = (n) => void bus.publish('x', n);
    bus.on('local', async (n) => publish(await n));
    await redis.client.client('PAUSE', 50, 'WRITE');
    range(3).forEach(publish);
    bus.emit('local', 3);
    await bus.idle();
    expect(await redis.client.xlen(STREAM)).toBe(4);
  });

  it('names the pending publish() when idle() times out', async () => {
    const { bus } = await redis.bus();
    redis.signal('SIGSTOP');
    void bus.publish('x');
    await expect(bus.idle({ timeout: 1 })).rejects.toThrow('publish() (1 not yet accepted)');
  });

  it('resolves idle() only after a refused publish() has been reported', async () => {
    const { bus, failures } = await redis.bus();
    await redis.client.acl('SETUSER', 'default', '-xadd');
    void bus.publish('x');
    await bus.idle();
    expect(failures).toMatchObject([{ handler: 'publish()' }]);
  });
});

describeWithRedis('the Lua scripts', () => {
  const redis = useRedis();

  /** Records each script call while `work` runs, with the arguments and the commands it made. */
  async function watch(work) {
    const monitor = await redis.client.monitor();
    const calls = [];
    const ended = new Promise((resolve) =>
      monitor.on('monitor', (_time, args, source) => {
        if (source === 'lua') calls.at(-1).made.push(args);
        else if (/^eval/i.test(args[0])) calls.push({ args, made: [] });
        else if (args[1] === 'the end') resolve(undefined);
      }),
    );
    await work();
    await redis.client.echo('the end');
    await ended;
    monitor.disconnect();
    return calls;
  }

  it("write only the keys declared in KEYS, under the client's keyPrefix", async () => {
    const { failure } = await redis.bus({ connection: { port: redis.port, keyPrefix: 'app:' } });
    const calls = await watch(async () => {
      await redis.client.xadd(`app:${STREAM}`, '*', 'junk', 1);
      await failure(/set aside/);
      await redis.until(() => redis.client.exists('app:events:default:dead'));
    });
    const { args, made } = calls.find((call) => call.made.some(([command]) => command === 'SET'));
    expect(args.slice(3, 3 + Number(args[2]))).toEqual(
      expect.arrayContaining(made.map(([, key]) => key)),
    );
    expect(made[0][1]).toMatch(/^app:events:default:dead:\d+-0$/);
  });

  it("read a bounded number of entries per call, however far apart the groups' positions are", async () => {
    const pipeline = redis.client.pipeline();
    for (const group of range(10))
      pipeline.eval(
        `redis.call('XGROUP', 'CREATE', KEYS[1], ARGV[1], '$', 'MKSTREAM')
       for i = 1, 3000 do redis.call('XADD', KEYS[1], '*', 'v', '1', 'name', 'other', 'args', '[]') end`,
        1,
        STREAM,
        `["g${group}","x"]`,
      );
    await pipeline.exec();
    await redis.fill('x', 1);
    const listeners = range(10).map(() => jest.fn());
    const calls = await watch(async () => {
      const { bus } = await redis.bus();
      for (const group of range(10)) bus.on('x', listeners[group], { group: `g${group}` });
      await redis.drained();
    });
    const asked = calls
      .filter(({ args }) => args.at(-1).includes('"groups"'))
      .map(({ made }) => made.filter(([command]) => command === 'XRANGE'))
      .map((reads) => reads.reduce((sum, read) => sum + Number(read.at(-1)), 0));
    for (const listener of listeners) expect(listener).toHaveBeenCalledTimes(1);
    expect(Math.max(...asked)).toBeGreaterThan(0);
    expect(Math.max(...asked)).toBeLessThan(3000);
  });
});
