import { Agent, type IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { Agent as TlsAgent } from 'node:https';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { arrivalOf, errorMessage, type TrustedProxies } from '@keyturn/shared';
import { createProxyServer } from 'http-proxy-3';
import type { Logger } from 'pino';
import type { HeaderList } from '../../guard/http/reply.js';
import type { Principal } from '../../guard/model/principal.js';
import type { GateDecision } from '../decision.js';
import { CREDENTIAL_HEADERS, identityHeaders } from '../identity-headers.js';
import { jsonReply, send } from '../reply.js';
import { withoutGateCookies } from '../sites.js';

/** Twice this is shorter than common servers keep an idle connection, so that none is reused just as it closes. */
const SWEEP_MS = 750;
const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'upgrade',
  'http2-settings',
];
/** In any spelling that CGI takes for the same. */
const FORWARDING = /^(forwarded$|x.forwarded.|x.real.ip$)/;
const BAD_GATEWAY = jsonReply(
  502,
  'bad_gateway',
  "The app behind the gate does not answer. Look in the gate's log for the cause.",
);

const TO_APPEND = Symbol('headers for the response');
const CODING = Symbol('Transfer-Encoding as it came');
type Passed = IncomingMessage & { [TO_APPEND]?: HeaderList | undefined; [CODING]?: string | undefined };

/** The server behind the gate. */
export class Upstream {
  readonly #proxy: ReturnType<typeof createProxyServer>;
  readonly #agent: Agent;
  readonly #proxies: TrustedProxies;
  readonly #identities = new WeakMap<Principal, [string, string][]>();
  /** The agent's own `timeout` would cost a timer for each request. */
  readonly #sweeper = setInterval(() => this.#closeIdle(), SWEEP_MS).unref();
  readonly #readBefore = new WeakMap<Socket, number>();

  constructor(url: string, proxies: TrustedProxies, log: Logger) {
    const target = new URL(url);
    // Otherwise the certificate would be checked against the caller's Host.
    const servername = /^[\d.]+$|^\[/.test(target.hostname) ? '' : target.hostname;
    this.#agent =
      target.protocol === 'https:' ? new TlsAgent({ keepAlive: true, servername }) : new Agent({ keepAlive: true });
    this.#proxies = proxies;
    // `toProxy` sends the path just as the gate has judged it.
    this.#proxy = createProxyServer({ target, agent: this.#agent, toProxy: true });
    // The library has just declared a chunked OPTIONS or DELETE empty, and would send its body as the next request.
    this.#proxy.on('start', (request: Passed) => {
      if (request[CODING] === undefined) return;
      delete request.headers['content-length'];
      request.headers['transfer-encoding'] = request[CODING];
    });
    this.#proxy.on('proxyRes', (answer, request, response) => {
      // Node throws at each of these three, where the library does not catch it.
      if ((answer.statusCode ?? 0) < 200) {
        log.warn({ cause: `status ${answer.statusCode}` }, 'The upstream failed');
        return send(response, { reply: BAD_GATEWAY });
      }
      answer.statusMessage = answer.statusMessage?.replace(/[^\t\x20-\x7e\x80-\xff]/g, '');
      delete answer.headers.trailer;
      append(answer.headers, request);
      // The upstream's are about its connection to the gate.
      answer.headers.connection = response.shouldKeepAlive ? 'keep-alive' : 'close';
      answer.headers['keep-alive'] = undefined;
      // The library would leave the caller waiting for the rest.
      answer.on('error', () => response.destroy());
      if (answer.headers['content-type']?.startsWith('text/event-stream'))
        process.nextTick(() => response.flushHeaders());
    });
    this.#proxy.on('proxyReqWs', (outgoing, request, socket) => {
      for (const event of ['upgrade', 'response'])
        outgoing.once(event, (answer: IncomingMessage) => append(answer.headers, request));
      outgoing.once('upgrade', (_, far) => socket.once('close', () => far.destroy()));
      socket.once('close', () => outgoing.destroy());
    });
    this.#proxy.on('error', (error, request: Passed, response) => {
      if (response.destroyed) return;
      log.warn({ cause: errorMessage(error) }, 'The upstream failed');
      if (response instanceof ServerResponse && !response.headersSent)
        send(response, { reply: BAD_GATEWAY, headers: request[TO_APPEND] });
      else response.destroy();
    });
  }

  pass(request: IncomingMessage, response: ServerResponse, principal: Principal, decision: GateDecision): void {
    this.#prepare(request, principal, decision);
    this.#proxy.web(request, response);
  }

  passWebSocket(
    request: IncomingMessage,
    socket: Socket,
    head: Buffer,
    principal: Principal,
    decision: GateDecision,
  ): void {
    this.#prepare(request, principal, decision);
    Object.assign(request.headers, { connection: 'Upgrade', upgrade: 'websocket' });
    this.#proxy.ws(request, socket, head);
  }

  close(): void {
    clearInterval(this.#sweeper);
    this.#agent.destroy();
  }

  #closeIdle(): void {
    for (const socket of Object.values(this.#agent.freeSockets).flatMap((sockets) => sockets ?? [])) {
      if (this.#readBefore.get(socket) === socket.bytesRead) socket.destroy();
      else this.#readBefore.set(socket, socket.bytesRead);
    }
  }

  #prepare(request: Passed, principal: Principal, { headers: toAppend, isUnchecked }: GateDecision): void {
    const { headers: given, socket } = request;
    const isProxied = given['x-forwarded-for'] !== undefined && this.#proxies.sent(arrivalOf(request));
    const headers: IncomingHttpHeaders = {};
    for (const name of Object.keys(given)) {
      const endsHere =
        HOP_BY_HOP.includes(name) || (!isUnchecked && CREDENTIAL_HEADERS.includes(name)) || name === 'cookie';
      if (!endsHere && (isProxied || !FORWARDING.test(name))) headers[name] = given[name];
    }
    const cookie = withoutGateCookies(given.cookie);
    if (cookie) headers.cookie = cookie;
    headers['x-forwarded-for'] = isProxied
      ? `${given['x-forwarded-for']}, ${socket.remoteAddress}`
      : (socket.remoteAddress ?? '');
    headers['x-forwarded-proto'] ??= socket instanceof TLSSocket ? 'https' : 'http';
    // The host whose rules were applied.
    headers['x-forwarded-host'] = given.host ?? '';
    for (const [name, value] of this.#identityOf(principal)) headers[name] = value;
    request.headers = headers;
    request[CODING] = given['transfer-encoding'];
    if (toAppend) request[TO_APPEND] = toAppend;
  }

  #identityOf(principal: Principal): [string, string][] {
    const identity =
      this.#identities.get(principal) ?? Object.entries(identityHeaders(principal)).filter(([, value]) => value !== '');
    this.#identities.set(principal, identity);
    return identity;
  }
}

function append(headers: IncomingHttpHeaders, request: Passed): void {
  for (const [given, value] of request[TO_APPEND] ?? []) {
    const name = given.toLowerCase();
    if (name === 'set-cookie') headers[name] = [...(headers[name] ?? []), value];
    else headers[name] = name === 'vary' && headers.vary ? `${headers.vary}, ${value}` : value;
  }
}

const UPGRADES = Symbol('upgrades');

/** Node hands every request with `Upgrade` to the upgrade listener. Java and curl offer h2c with ordinary ones. */
export class WebSocketsAlone extends IncomingMessage {
  declare [UPGRADES]: boolean;

  get upgrade(): boolean {
    if (!this[UPGRADES]) return false;
    const { upgrade, 'content-length': length = '0', 'transfer-encoding': encoding } = this.headers;
    // A handshake's body would not be passed on, and the upstream would take the next request for it.
    const hasBody = length !== '0' || encoding !== undefined;
    return this.method === 'CONNECT' || (this.method === 'GET' && upgrade?.toLowerCase() === 'websocket' && !hasBody);
  }

  set upgrade(value: boolean) {
    this[UPGRADES] = value;
  }
}
