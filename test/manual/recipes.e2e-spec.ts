// Runs in the app of Getting started, beside the files that scripts/test-manual.js takes from the recipes.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { get } from 'node:http';
import { Test } from '@nestjs/testing';
import { TypedEventBus } from 'nestjs-typed-events';
import { recordEvents } from 'nestjs-typed-events/testing';
import { AppModule } from '../src/app.module.js';
import { FeedController } from '../src/feed.controller.js';
import { bootstrap } from '../src/hot.js';
import { OrdersService } from '../src/orders/orders.service.js';
import { ShippingService } from '../src/shipping.service.js';

const MAILED = 'Mailed ada@example.com';
const node = (args: string[], input = '') =>
  execFileSync(process.execPath, args, { input, encoding: 'utf8' });

it('Kubernetes: finishes a handler after SIGTERM, and refuses new requests meanwhile', async () => {
  const env = { ...process.env, PORT: '0', HOST: '127.0.0.1' };
  // Keeps the shutdown open until the test has had its answer, and says when it has begun.
  const program = `
    import { once } from 'node:events';
    import { AppService } from './dist/app.service.js';
    AppService.prototype.onModuleDestroy = () => (console.log('Closing'), once(process.stdin, 'data'));
    await import('./dist/kubernetes.js');`;
  const app = spawn(process.execPath, ['--input-type=module', '-e', program], { env });
  let output = '';
  app.stdout.on('data', (text) => (output += text));
  const printed = async (pattern: RegExp) => {
    while (!pattern.test(output)) await once(app.stdout, 'data');
    return pattern.exec(output)!;
  };
  try {
    const [, url] = await printed(/Listening on (\S+)\n/);
    const headers = { 'content-type': 'application/json' };
    const order = () =>
      fetch(`${url}/orders`, { method: 'POST', headers, body: '{"email":"ada@example.com"}' });
    expect((await order()).status).toBe(201);
    app.kill('SIGTERM');
    await printed(/Closing/);
    expect(output).toContain(`${MAILED}\nClosing`);
    expect((await order()).status).toBe(503);
    app.stdin.end('go');
    await once(app, 'exit');
  } finally {
    app.kill('SIGKILL');
  }
}, 30_000);

it('serverless: each invocation returns only after its handlers have finished', () => {
  const program = `
    const { handler } = await import('./dist/function.js');
    for (const _ of [1, 2]) console.log('Returned', (await handler({ email: 'ada@example.com' })).id);
    process.exit();`;
  expect(node(['--input-type=module', '-e', program])).toContain(
    `${MAILED}\nReturned 1\n${MAILED}\nReturned 2\n`,
  );
}, 30_000);

it('script and REPL: handlers finish before the process exits', () => {
  expect(
    node(['--input-type=module', '-e', `await import('./dist/script.js'); process.exit();`]),
  ).toContain(MAILED);
  expect(node(['dist/repl.js'], `get(OrdersService).create('ada@example.com')\n`)).toContain(
    MAILED,
  );
}, 30_000);

it('hot reload: the new app takes the port after the previous app has closed', async () => {
  // What webpack does: it calls the disposer with an object, and gives that to the next run.
  const data = {};
  let dispose!: (data: object) => void;
  process.env.PORT = '0';
  const first = await bootstrap({
    accept() {},
    dispose: (given: typeof dispose) => (dispose = given),
  });
  process.env.PORT = new URL(await first.getUrl()).port;
  const events = recordEvents(first);
  first.get(OrdersService).create('ada@example.com');
  dispose(data);
  const second = await bootstrap({ data, accept() {}, dispose() {} });
  expect(events.payloads('mail.sent')).toHaveLength(1);
  await second.close();
});

it('the recipes for server-sent events and class payloads deliver their events', async () => {
  const metadata = {
    imports: [AppModule],
    controllers: [FeedController],
    providers: [ShippingService],
  };
  const app = (await Test.createTestingModule(metadata).compile()).createNestApplication();
  await app.listen(0, '127.0.0.1');
  app.get(ShippingService).ship(7);
  expect(app.get(ShippingService).links).toEqual(['/tracking/7']);

  const [feed] = await once(get(`${await app.getUrl()}/feed/2`), 'response');
  for (const orderId of [1, 2]) app.get(TypedEventBus).emit('mail.sent', { orderId, to: 'ada' });
  const [text] = await Promise.all([feed.setEncoding('utf8').toArray(), app.close()]);
  expect(text.join('').match(/^data: .*/gm)).toEqual(['data: {"orderId":2,"to":"ada"}']);
});
