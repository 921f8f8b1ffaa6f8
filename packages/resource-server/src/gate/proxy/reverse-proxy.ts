import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Logger } from 'pino';
import { type Guard, partsOf } from '../../guard/guard.js';
import { pathOf } from '../../guard/http/request.js';
import type { GateConfig } from '../config.js';
import { type DecideRequest, type GateDecision, gateDecider, gateRouteOf, logFieldsOf } from '../decision.js';
import { gatePage, metadata } from '../own-routes.js';
import { send } from '../reply.js';
import type { Sites } from '../sites.js';
import { OpenStreams } from './open-streams.js';
import { Upstream } from './upstream.js';

/** The gate as the proxy: it passes on what the rules allow, for as long as the caller's token holds. */
export class ReverseProxy {
  readonly #guard: Guard;
  readonly #sites: Sites;
  readonly #log: Logger;
  readonly #logsAllowed: boolean;
  readonly #decide: DecideRequest;
  readonly #upstream: Upstream;
  readonly #streams: OpenStreams;
  readonly #webSockets = new Set<Socket>();

  constructor({ transport }: GateConfig, upstream: string, guard: Guard, sites: Sites, log: Logger) {
    this.#guard = guard;
    this.#sites = sites;
    this.#log = log;
    this.#logsAllowed = log.isLevelEnabled('debug');
    this.#decide = gateDecider(sites, transport);
    this.#upstream = new Upstream(upstream, transport.proxies, log);
    this.#streams = new OpenStreams(partsOf(guard).tokens, log);
  }

  async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const judged = this.#judge(request);
    const decision = judged instanceof Promise ? await judged : judged;
    const { principal, reply, headers } = decision;
    if (reply) return send(response, { reply, headers });
    if (request.socket.destroyed) return;
    this.#streams.watch(response, principal, decision.site?.signIn);
    this.#upstream.pass(request, response, principal, decision);
  }

  async serveWebSocket(request: IncomingMessage, socket: Socket, head: Buffer): Promise<void> {
    socket.on('error', () => socket.destroy());
    this.#webSockets.add(socket.once('close', () => this.#webSockets.delete(socket)));
    // Without the key, the guard would not know it for a WebSocket, whose origin it must check.
    request.headers['sec-websocket-key'] ??= '';
    const decision = await this.#judge(request);
    const { principal, reply, headers } = decision;
    if (socket.destroyed) return;
    if (reply) {
      const response = Object.assign(new ServerResponse(request), { shouldKeepAlive: false });
      response.once('finish', () => socket.destroySoon()).assignSocket(socket);
      return send(response, { reply, headers });
    }
    this.#streams.watch(socket, principal, decision.site?.signIn);
    this.#upstream.passWebSocket(request, socket, head, principal, decision);
  }

  /** A server that closes would wait for these for ever. */
  closeWebSockets(): void {
    for (const socket of this.#webSockets) socket.destroy();
  }

  close(): void {
    this.#streams.close();
    this.#upstream.close();
  }

  #judge(request: IncomingMessage): GateDecision | Promise<GateDecision> {
    const path = pathOf(request.url ?? '');
    const route = gateRouteOf(path);
    if (route !== undefined) return gatePage(route, request, this.#guard, this.#sites.at(request.headers.host));
    if (!path.startsWith('/.well-known/')) return this.#applyRules(request);
    return metadata(path, request, this.#guard).then((reply) => (reply ? { reply } : this.#applyRules(request)));
  }

  #applyRules(request: IncomingMessage): GateDecision | Promise<GateDecision> {
    const original = { method: request.method ?? '', target: request.url ?? '', host: request.headers.host };
    const logged = (decision: GateDecision): GateDecision => {
      // The upstream has its own log of what reaches it.
      if (decision.reply) this.#log.info(logFieldsOf(original, decision), 'Request');
      else if (this.#logsAllowed) this.#log.debug(logFieldsOf(original, decision), 'Request');
      return decision;
    };
    const decision = this.#decide(request, original);
    return decision instanceof Promise ? decision.then(logged) : logged(decision);
  }
}
