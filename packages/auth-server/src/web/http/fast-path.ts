import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { gather } from '@keyturn/shared';
import type { Endpoint } from '../../oauth/protocol/endpoint.js';
import { endpointUrl } from '../../platform/paths.js';
import { errorReply, REQUEST_ID, type ReportFailure, type RequestLabel } from './errors.js';
import { type EncodedReply, EXPOSED_HEADERS, encodeReply } from './reply.js';
import type { ReadRequest } from './request.js';

/** What the fast path and Koa have in common. */
export type Serving = {
  readRequest: ReadRequest;
  report: ReportFailure;
  idOf(request: IncomingMessage): string;
  observe(request: RequestLabel, status: number, startedAt: number): void;
  draining: AbortSignal;
};

type Route = { endpoint: Endpoint; method: string; path: string };

const OPEN_TO_ANYONE = {
  'Access-Control-Allow-Origin': '*',
  'Access-Control-Expose-Headers': EXPOSED_HEADERS.join(','),
  Vary: 'Origin',
};

/**
 * Hands a request for an endpoint's exact path straight to that endpoint, since Koa's context, router and reply cost nearly
 * as much as signing a token. Whatever needs routing or CORS goes to `otherwise`, which has the same endpoints.
 */
export function withFastPath(
  otherwise: RequestListener,
  dependencies: Serving & { issuer: string; endpoints: Endpoint[] },
): RequestListener {
  const { issuer, endpoints, readRequest, report, idOf, observe, draining } = dependencies;
  const routes = new Map([
    ['GET', new Map<string | undefined, Route>()],
    ['POST', new Map<string | undefined, Route>()],
  ]);
  for (const endpoint of endpoints) {
    for (const path of endpoint.paths) {
      // A proxy may pass the issuer's path on, or strip it.
      for (const target of [path, new URL(endpointUrl(issuer, path)).pathname])
        for (const method of endpoint.methods) routes.get(method)?.set(target, { endpoint, method, path });
    }
  }

  async function serve({ endpoint, method, path }: Route, req: IncomingMessage, res: ServerResponse): Promise<void> {
    const startedAt = performance.now();
    const label: RequestLabel = { requestId: idOf(req), method, route: path, client_id: undefined };
    function send({ status, headers, text }: EncodedReply): void {
      headers[REQUEST_ID] = label.requestId;
      headers['Content-Length'] = String(Buffer.byteLength(text));
      // A reply that may be cached needs them even when this caller is no browser.
      if (endpoint.cors === 'anyone') Object.assign(headers, OPEN_TO_ANYONE);
      if (draining.aborted) headers.Connection = 'close';
      if (res.headersSent) res.end(`${text}\n`);
      else res.writeHead(status, headers).end(text);
      observe(label, status, startedAt);
    }
    try {
      const request = await readRequest({ req, res, method, path, querystring: '' }, label, endpoint);
      request.startLines = (type) => {
        // The last header asks nginx to pass each line on at once.
        res.writeHead(200, {
          'Content-Type': type,
          'Cache-Control': 'no-store, no-transform',
          [REQUEST_ID]: label.requestId,
          'X-Accel-Buffering': 'no',
        });
        return (line) => res.write(`${line}\n`);
      };
      await gather();
      send(encodeReply(await endpoint.handle(request)));
    } catch (error) {
      send(encodeReply(errorReply(report(error, label))));
    }
  }

  return (req, res) => {
    const route = req.headers.origin === undefined ? routes.get(req.method ?? '')?.get(req.url) : undefined;
    if (route === undefined) otherwise(req, res);
    else serve(route, req, res).catch(() => res.destroy());
  };
}
