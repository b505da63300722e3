import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { LOOPBACK } from '../../sample-app/local/free-port.js';
import { onCleanup } from './cleanup.js';

export interface ProxyOptions {
  /** Milliseconds that bytes take in each direction, so a round trip takes twice as long. */
  delay?: number;
}

export interface NetworkProxy {
  readonly port: number;
  /** The same URL with the proxy's port. */
  through(url: string): string;
  /** Replaces the option `delay`. */
  delayBy(milliseconds: number): void;
  /** From now on nothing passes in either direction, not even a close, and nobody is told. */
  cut(): void;
  /** What was held back arrives in order, as TCP would send it again. */
  heal(): void;
  /** Holds back what Postgres sends on new connections after the login. The result lets that arrive in one piece. */
  holdGreetings(): () => void;
  close(): Promise<void>;
}

/** Forwards a free loopback port to `target`, a server on loopback. Its port may change. */
export async function startProxy(
  target: { readonly port: number },
  { delay = 0 }: ProxyOptions = {},
): Promise<NetworkProxy> {
  const line: Line = { delay, isCut: false, onHeal: new Set() };
  const sockets = new Set<Socket>();
  const track = (socket: Socket) => {
    sockets.add(socket);
    return socket.on('error', () => {}).once('close', () => sockets.delete(socket));
  };
  let held: (() => void)[] | undefined;
  const options = { allowHalfOpen: true, noDelay: true };

  const server = createServer(options, (client) => {
    track(client);
    const link = () => {
      if (client.destroyed) return;
      const upstream = track(connect({ ...options, host: LOOPBACK, port: target.port }));
      forward(client, upstream, line);
      if (held) held.push(holdGreeting(upstream, client, line));
      else forward(upstream, client, line);
    };
    if (line.isCut) line.onHeal.add(link);
    else link();
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  const { port } = server.address() as AddressInfo;

  const proxy: NetworkProxy = {
    port,
    through: (url) => Object.assign(new URL(url), { port }).href,
    delayBy: (milliseconds) => void (line.delay = milliseconds),
    cut: () => void (line.isCut = true),
    heal() {
      line.isCut = false;
      const waiting = [...line.onHeal];
      line.onHeal.clear();
      for (const resume of waiting) resume();
    },
    holdGreetings() {
      const releases: (() => void)[] = (held = []);
      return () => {
        held = undefined;
        for (const release of releases) release();
      };
    },
    async close() {
      const closed = new Promise((resolve) => server.close(resolve));
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
  onCleanup(() => proxy.close());
  return proxy;
}

interface Line {
  delay: number;
  isCut: boolean;
  readonly onHeal: Set<() => void>;
}

/** Passes the login on, and keeps all from Postgres's ReadyForQuery until the result is called. */
function holdGreeting(from: Socket, to: Socket, line: Line): () => void {
  const kept: Buffer[] = [];
  const keep = (chunk: Buffer) =>
    kept.length > 0 || chunk.includes('Z\0\0\0\x05I') ? kept.push(chunk) : to.write(chunk);
  from.on('data', keep);
  return () => {
    to.write(Buffer.concat(kept));
    if (from.off('data', keep).readableEnded) to.end();
    else forward(from, to, line);
  };
}

/** One direction of one connection. The end of the stream waits in line behind its bytes. */
function forward(from: Socket, to: Socket, line: Line): void {
  const underWay: { dueAt: number; arrive(): void }[] = [];
  let timer: NodeJS.Timeout | undefined;

  const deliver = (): void => {
    clearTimeout(timer);
    if (line.isCut) {
      // The sender's buffers fill up, as they do when nothing is acknowledged.
      from.pause();
      line.onHeal.add(deliver);
      return;
    }
    while (underWay[0] && underWay[0].dueAt <= performance.now()) underWay.shift()?.arrive();
    if (underWay[0])
      timer = setTimeout(deliver, Math.max(underWay[0].dueAt - performance.now(), 0));
    if (to.writableNeedDrain) from.pause();
    else from.resume();
  };
  const send = (arrive: () => void): void => {
    underWay.push({ dueAt: performance.now() + line.delay, arrive });
    deliver();
  };

  from.on('data', (chunk) => send(() => to.writable && to.write(chunk)));
  from.once('end', () => send(() => to.end()));
  from.once('close', () => send(() => to.destroySoon()));
  to.on('drain', deliver).once('close', deliver);
}
