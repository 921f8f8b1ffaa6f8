import type { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { closeServer, createTransportServer, HOUR, traced } from '@keyturn/shared/service';
import { isProbe } from '../../service/probes.js';
import { HTTP_LIMITS } from '../../service/settings.js';
import { type Gate, type Listener, logFailure } from '../gate.js';
import { CallerConnection } from './caller-connection.js';
import { CallerRequest } from './framing.js';
import { ReverseProxy } from './reverse-proxy.js';
import { PROBE_AFTER_MS } from './upstream.js';

const LIMITS = {
  ...HTTP_LIMITS,
  // For a whole request, with a large upload.
  requestTimeout: HOUR,
  keepAlive: true,
  keepAliveInitialDelay: PROBE_AFTER_MS,
  IncomingMessage: CallerRequest,
  // Checked in framing.ts instead, since Node's own refusal would overtake the replies to earlier pipelined requests.
  requireHostHeader: false,
};

/** How long a caller may leave a reply unread. */
const STALL_MS = HOUR;

/** The server of the gate as a reverse proxy. */
export function proxyListener(gate: Gate): Listener {
  const proxy = new ReverseProxy(gate);
  const connections = new WeakMap<Duplex, CallerConnection>();
  /** Node no longer tracks upgraded sockets, so `server.close()` would wait for them forever. */
  const upgraded = new Set<Socket>();

  function connectionOf(socket: Socket): CallerConnection {
    let connection = connections.get(socket);
    if (connection === undefined) {
      connection = new CallerConnection(socket);
      connections.set(socket, connection);
    }
    return connection;
  }

  const serve = traced((request, response, connection: CallerConnection, isHandshake: boolean) => {
    proxy.serve({ request, response, connection, isHandshake }).catch((error: unknown) => {
      logFailure(gate.log, error);
      connection.cut();
    });
  }, isProbe);

  function onRequest(request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request;
    const connection = connectionOf(socket);
    if (!connection.isFull) {
      connection.serveInTurn(request, response, () => serve(request, response, connection, false));
    } else if (!socket.destroyed) {
      gate.log.info('Closed a connection that had pipelined too much');
      connection.cut();
    }
  }

  function onUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    if (!(socket instanceof Socket)) return void socket.destroy();
    upgraded.add(socket.once('close', () => upgraded.delete(socket)));
    // The guard recognizes a WebSocket by this header, and must then check its origin.
    request.headers['sec-websocket-key'] ??= '';
    const connection = connectionOf(socket);
    connection.serveHandshakeInTurn(request, head, (response) => serve(request, response, connection, true));
  }

  const server = createTransportServer(gate.config.transport, LIMITS, false, (socket, refuse) => {
    const connection = connections.get(socket);
    if (connection && !socket.destroyed) connection.refuseInTurn(refuse);
    else refuse();
  })
    .on('request', onRequest)
    // `Expect` is passed on for the app to answer (RFC 9110 section 10.1.1).
    .on('checkContinue', onRequest)
    .on('checkExpectation', onRequest)
    .on('upgrade', onUpgrade)
    .setTimeout(STALL_MS, (socket) => connections.has(socket) || socket.destroy());

  async function close(): Promise<void> {
    const cutting = setInterval(() => {
      for (const socket of upgraded) socket.destroy();
    }, 25);
    await closeServer(server).finally(() => clearInterval(cutting));
    proxy.close();
  }
  return { server, close };
}
