import type { Server } from 'node:http';
import { Socket } from 'node:net';
import { closeServer, createTransportServer, httpOrigin, listen } from '@keyturn/shared/service';
import { type DestinationStream, type Logger, pino } from 'pino';
import type { Guard } from '../guard/guard.js';
import { createServiceGuard, HTTP_LIMITS } from '../service/settings.js';
import type { GateConfig } from './config.js';
import { forwardAuth } from './forward-auth.js';
import { send } from './reply.js';
import type { GateRule } from './rules.js';
import { Sites } from './sites.js';

export type GateServer = { url: string; close(): Promise<void> };

type Listener = { server: Server; close(): Promise<void> };

/** For a whole request, with a large upload. */
const UPLOAD_TIMEOUT_MS = 3_600_000;

export async function startGate(
  config: GateConfig,
  rules: readonly GateRule[],
  logTo?: DestinationStream,
): Promise<GateServer> {
  const { host, transport, issuer, audience, upstream } = config;
  const log = pino({ name: 'gate', level: config.logLevel }, logTo);
  const guard = createServiceGuard(config, log);
  const sites = new Sites(config, guard, rules);
  const listener =
    upstream === undefined
      ? forwardAuthListener(config, guard, sites, log)
      : await proxyListener(config, upstream, guard, sites, log);
  // Node drops headers past a count, and those would reach the upstream unseen. The size limit still holds.
  listener.server.maxHeadersCount = 0;
  const close = async (): Promise<void> => {
    await listener.close();
    await guard.close();
  };

  try {
    const url = httpOrigin(host, await listen(listener.server, host, config.port, 'GATE'), transport.tls !== undefined);
    const signIn = config.signIn && { redirect_uris: sites.redirectUris };
    log.info({ url, issuer, audience, upstream, rules: rules.length, ...signIn }, 'Listening');
    return { url, close };
  } catch (error) {
    await close();
    throw error;
  }
}

function forwardAuthListener(config: GateConfig, guard: Guard, sites: Sites, log: Logger): Listener {
  const answer = forwardAuth(config, guard, sites, log);
  const server = createTransportServer(config.transport, HTTP_LIMITS, false).on('request', (request, response) => {
    answer(request)
      .then((answered) => send(response, answered))
      .catch((error: unknown) => fail(error, response, log));
  });
  return { server, close: () => closeServer(server) };
}

async function proxyListener(
  config: GateConfig,
  upstream: string,
  guard: Guard,
  sites: Sites,
  log: Logger,
): Promise<Listener> {
  const [{ ReverseProxy }, { WebSocketsAlone }] = await Promise.all([
    import('./proxy/reverse-proxy.js'),
    import('./proxy/upstream.js'),
  ]);
  const proxy = new ReverseProxy(config, upstream, guard, sites, log);
  const limits = { ...HTTP_LIMITS, requestTimeout: UPLOAD_TIMEOUT_MS, IncomingMessage: WebSocketsAlone };
  const server = createTransportServer(config.transport, limits, false)
    .on('request', (request, response) => {
      proxy.serve(request, response).catch((error: unknown) => fail(error, response, log));
    })
    .on('upgrade', (request, socket, head) => {
      if (socket instanceof Socket)
        proxy.serveWebSocket(request, socket, head).catch((error: unknown) => fail(error, socket, log));
      else socket.destroy();
    });
  async function close(): Promise<void> {
    const cutting = setInterval(() => proxy.closeWebSockets(), 25);
    await closeServer(server).finally(() => clearInterval(cutting));
    proxy.close();
  }
  return { server, close };
}

function fail(error: unknown, connection: { destroy(): unknown }, log: Logger): void {
  log.error({ stack: error instanceof Error ? error.stack : String(error) }, 'A request failed');
  connection.destroy();
}
