import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { LOOPBACK } from '../../sample-app/local/free-port.js';

/** The system outside the database. It notes every call, and no fault reaches it. */
export async function startBank() {
  const calls: { request: number; key: string }[] = [];
  const server = createServer(({ url = '' }, response) => {
    const [, request, key = ''] = url.split('/');
    calls.push({ request: Number(request), key });
    response.writeHead(204).end();
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  return {
    url: `http://${LOOPBACK}:${(server.address() as AddressInfo).port}`,
    calls,
    close: () => void server.close().closeAllConnections(),
  };
}

export type Bank = Awaited<ReturnType<typeof startBank>>;
