import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterEach } from '@jest/globals';

const open = [];

afterEach(() => open.splice(0).forEach((close) => close()));

/** A TCP proxy on loopback. Its `target` can be moved, as a DNS name is in a managed failover. */
export async function proxyTo(target: number, rewrite = (data: Buffer) => data) {
  const sockets = new Set<any>();
  const server = createServer((client) => {
    const upstream = connect(proxy.target, '127.0.0.1');
    let asked = Buffer.alloc(0);
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      sockets.add(from.setNoDelay());
      from.on('error', () => {}).on('close', () => to.destroy());
      from.on('data', (data) => {
        if (from === client) to.write(rewrite((asked = data)));
        else if (proxy.drops(asked.toString(), data.toString())) client.destroy();
        else to.write(data);
      });
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const cut = () => sockets.forEach((socket) => socket.destroy());
  /** Set this to lose a reply, and its connection with it. */
  const drops = (_asked: string, _reply: string): unknown => false;
  const proxy = { target, cut, drops, url: `redis://127.0.0.1:${(server.address() as any).port}` };
  open.push(() => (server.close(), cut()));
  return proxy;
}
