import type { IncomingMessage, ServerResponse } from 'node:http';
import { arrivalOf, headerOf } from '@keyturn/shared';
import { closeServer, createTransportServer, traced } from '@keyturn/shared/service';
import { requestViewOf } from '../adapters/node-request.js';
import type { Reply } from '../guard/http/reply.js';
import { CREDENTIAL_HEADERS, isNavigation, opensWebSocket, pathOf, type RequestView } from '../guard/http/request.js';
import { isProbe } from '../service/probes.js';
import { HTTP_LIMITS } from '../service/settings.js';
import type { ProxyName } from './config.js';
import { type Admission, gateDecider, gateRouteOf, logFieldsOf, type Rejection } from './decision.js';
import { type Gate, type Listener, logFailure } from './gate.js';
import { isQuestion, readOriginalRequest } from './original-request.js';
import { gatePage, health, metadata, NOT_FOUND } from './own-routes.js';
import { type Answer, asHeaderBytes, forCaller, jsonReply, send } from './reply.js';
import { withoutGateCookies } from './sites.js';

/** The forward-auth server: a proxy asks it whether a request may pass. */
export function forwardAuthListener(gate: Gate): Listener {
  const { config, guard, sites, log } = gate;
  const { transport, proxy } = config;
  const decide = gateDecider(gate);

  function misconfigured(advice: string, request: IncomingMessage): Rejection {
    log.warn(advice);
    const reply = jsonReply(
      500,
      'server_error',
      advice,
      `This site is set up wrongly. Tell whoever runs it: ${advice}`,
    );
    return { reply: forCaller(reply, requestViewOf(request, '/')) };
  }

  async function ownRoute(path: string, request: IncomingMessage): Promise<Answer> {
    const { headers } = request;
    // A proxy may send its check to the caller's own path, and must not take a health check's 200 as permission.
    if ((headers['x-forwarded-uri'] ?? headers['x-original-url']) !== undefined) return { reply: NOT_FOUND };
    if (path === '/healthz' || path === '/readyz')
      return { reply: health(path === '/healthz' ? 'healthz' : 'readyz', guard) };
    const route = gateRouteOf(path);
    if (route === undefined)
      return { reply: (await metadata(path, request, guard)) ?? forCaller(NOT_FOUND, requestViewOf(request, path)) };
    // The host header need not be trusted: it only selects among the gate's configured hosts.
    return gatePage(route, request, guard, sites.at(headerOf(request, 'x-forwarded-host') ?? headers.host));
  }

  async function judge(request: IncomingMessage): Promise<Admission | Rejection> {
    if (!transport.proxies.sent(arrivalOf(request))) {
      const advice = `${request.socket.remoteAddress} is not in GATE_TRUSTED_PROXIES. If it is your proxy, add it there.`;
      return misconfigured(advice, request);
    }
    const original = readOriginalRequest(request, proxy);
    if (typeof original === 'string') return misconfigured(original, request);
    const view = { ...requestViewOf(request, original.target), method: original.method };
    const decision = await decide(request, {
      ...original,
      takesNoCookie: needsCookieRedirect(proxy, view) && !followsRedirect(view),
    });
    log.info(logFieldsOf(original, decision), 'Request');
    return decision;
  }

  async function answer(request: IncomingMessage): Promise<Answer> {
    const path = pathOf(request.url ?? '');
    if (!isQuestion(path, proxy)) return ownRoute(path, request);
    const decision = await judge(request);
    const { headers } = decision;
    if (decision.reply) return { reply: refusalFor(proxy, decision), headers };
    const { site, view } = decision;
    const setsCookie = headers?.some(([name]) => name === 'Set-Cookie') ?? false;
    if (setsCookie && site.signIn && needsCookieRedirect(proxy, view))
      return { reply: { status: 307, headers: { Location: site.signIn.addressOf(view) }, body: null }, headers };

    const credentials = decision.keepsCredentials ? CREDENTIAL_HEADERS : [];
    const forProxy = {
      ...Object.fromEntries(decision.identity),
      ...Object.fromEntries(credentials.map((name) => [name, headerOf(request, name) ?? ''])),
      // Sent only where it is expected, since a large `Cookie` could overflow another proxy's header buffer.
      ...((proxy ?? config.signIn) && { Cookie: withoutGateCookies(request.headers.cookie) }),
      // For the app's response. The plain `Cache-Control` applies to this reply of the gate.
      ...(setsCookie && { 'X-Gate-Cache-Control': 'private, no-store' }),
      ...(decision.keepsCredentials && { 'X-Gate-Credentials': 'keep' }),
    };
    return { reply: { status: 200, headers: forProxy, body: null }, headers };
  }

  function serve(request: IncomingMessage, response: ServerResponse): void {
    answer(request)
      .then((answered) => send(response, answered))
      .catch((error: unknown) => {
        logFailure(log, error);
        response.destroy();
      });
  }

  const server = createTransportServer(transport, HTTP_LIMITS, false).on('request', traced(serve, isProbe));
  return { server, close: () => closeServer(server) };
}

/**
 * These proxies can add a cookie to the app's response, but cannot keep that response out of caches. So for a request
 * whose response could be cached, a redirect to the same address carries the cookie.
 */
function needsCookieRedirect(proxy: ProxyName | undefined, view: RequestView): boolean {
  return (proxy === 'traefik' || proxy === 'envoy') && ['GET', 'HEAD'].includes(view.method) && !opensWebSocket(view);
}

/** A program may keep no cookies, and would be redirected forever. A cross-origin script would fail at the redirect. */
function followsRedirect(view: RequestView): boolean {
  return (
    isNavigation(view) || view.header('sec-fetch-mode') === 'no-cors' || view.header('sec-fetch-site') === 'same-origin'
  );
}

/** nginx's `auth_request` takes only 401 and 403 for refusals, and drops their bodies. */
function refusalFor(proxy: ProxyName | undefined, { reply, site, caller }: Rejection): Reply {
  if (proxy !== 'nginx' && proxy !== 'ingress-nginx') return reply;
  if (reply.status === 303) return { ...reply, status: 401 };
  const { status, headers, body } = reply;
  const isForUser = status === 403 && headers['Content-Type']?.startsWith('text/html') && caller;
  // For a proxy configuration that does not use X-Gate-Body.
  const page = isForUser && site?.signIn?.isSourceOf(caller) && { Location: site.signIn.urlOf('refused') };
  const copy = proxy === 'nginx' && { 'X-Gate-Body': asHeaderBytes(body?.replace(/\p{Cc}/gu, ' ') ?? '') };
  return { ...reply, headers: { ...headers, ...page, ...copy } };
}
