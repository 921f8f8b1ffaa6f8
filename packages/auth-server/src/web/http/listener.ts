import type { RequestListener } from 'node:http';
import { closeServer, createTransportServer, followRenewals, listen, type Transport } from '@keyturn/shared/service';
import type { Logger } from 'pino';
import type { DatabaseClock } from '../../platform/database/clock.js';
import { SECOND } from '../../platform/time.js';

const LIMITS = {
  // Room for the longest token, and for cookies beside it.
  maxHeaderSize: 65_536,
  headersTimeout: 10 * SECOND,
  requestTimeout: 20 * SECOND,
  connectionsCheckingInterval: SECOND,
  // Longer than a load balancer's usual idle timeout of a minute, so that it never reuses a connection that is closing.
  keepAliveTimeout: 75 * SECOND,
};

export type Listener = {
  port: number;
  /** Requests that arrive earlier are held until this call. */
  serve(handler: RequestListener): void;
  close(): Promise<void>;
};

export async function openListener(
  { transport, host }: { transport: Pick<Transport, 'tls'>; host: string },
  port: number,
  settingsPrefix: string,
  askForCertificate: boolean,
  log: Logger,
): Promise<Listener> {
  const server = createTransportServer(transport, LIMITS, askForCertificate);
  const held: Parameters<RequestListener>[] = [];
  server.on('request', (request, response) => held.push([request, response]));
  const takenPort = await listen(server, host, port, settingsPrefix);
  followRenewals(server, transport.tls, log);
  return {
    port: takenPort,
    serve(handler) {
      server.removeAllListeners('request').on('request', handler);
      for (const [request, response] of held.splice(0)) handler(request, response);
    },
    close() {
      for (const [request] of held) request.socket.destroy();
      return closeServer(server);
    },
  };
}

/** Holds requests while the clock is being compared with the database's, and keeps a wrong local time out of `Date`. */
export function onDatabaseTime(clock: DatabaseClock, handler: RequestListener): RequestListener {
  const handle: RequestListener = (request, response) => {
    // Caches count a reply's age from this header (RFC 9111 section 4.2.3).
    if (clock.isOff) response.setHeader('Date', new Date(clock.now()).toUTCString());
    handler(request, response);
  };
  return (request, response) => {
    const catchingUp = clock.catchingUp();
    if (catchingUp === undefined) handle(request, response);
    else void catchingUp.then(() => handle(request, response));
  };
}
