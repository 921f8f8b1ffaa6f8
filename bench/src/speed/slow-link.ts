import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import type { Environment } from '@keyturn/shared/service';
import { reservePort } from '../ports.js';
import type { Scope } from '../scope.js';
import { LOOPBACK } from '../server-process.js';

/** Puts a database as far away as `roundTripMs`, by holding back its answers. Returns the setting that leads there. */
export async function slowLink(scope: Scope, databaseUrl: string, roundTripMs: number): Promise<Environment> {
  const url = new URL(databaseUrl);
  const [host, targetPort] = [
    url.searchParams.get('host') ?? url.hostname,
    Number(url.searchParams.get('port') ?? (url.port || 5432)),
  ];
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (near) => {
    const far = host.startsWith('/')
      ? connect(`${host}/.s.PGSQL.${targetPort}`)
      : connect({ host, port: targetPort, noDelay: true });
    near.pipe(far);
    far.on('data', (chunk) => setTimeout(() => near.write(chunk), roundTripMs));
    for (const socket of [near, far]) {
      sockets.add(socket);
      socket
        .on('error', () => {})
        .on('close', () => {
          sockets.delete(socket);
          setTimeout(() => (socket === near ? far : near).destroy(), roundTripMs);
        });
    }
  });
  const port = await reservePort();
  await once(server.listen(port, LOOPBACK), 'listening');
  scope.defer(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return {
    DATABASE_URL: `postgres://${url.username}:${url.password}@${LOOPBACK}:${port}${url.pathname}?sslmode=disable`,
  };
}
