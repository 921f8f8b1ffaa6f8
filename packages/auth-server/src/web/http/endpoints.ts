import cors from '@koa/cors';
import type { Context, Middleware } from 'koa';
import type { Endpoint, Reply } from '../../oauth/protocol/endpoint.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';
import { errorReply, labelOf, type ReportFailure } from './errors.js';
import { EXPOSED_HEADERS, encodeReply } from './reply.js';
import type { ReadRequest } from './request.js';

type Dependencies = { readRequest: ReadRequest; isClientOrigin(origin: string): boolean; report: ReportFailure };

/** Serves the endpoints that share a path. */
export function endpointMiddleware(
  endpoints: Endpoint[],
  { readRequest, isClientOrigin, report }: Dependencies,
): Middleware {
  const byMethod = new Map(
    endpoints.flatMap((endpoint) => endpoint.methods.map((method): [string, Endpoint] => [method, endpoint])),
  );
  const methods = [...byMethod.keys()];
  const corsFor = endpoints[0]?.cors;

  async function serve(ctx: Context): Promise<void> {
    const label = labelOf(ctx);
    try {
      const endpoint = byMethod.get(ctx.method === 'HEAD' ? 'GET' : ctx.method);
      if (endpoint === undefined)
        throw new OAuthError('invalid_request', `This method is not allowed here. Use ${methods.join(' or ')}.`, {
          status: 405,
          headers: { Allow: methods.join(', ') },
        });
      sendReply(ctx, await endpoint.handle(await readRequest(ctx, label, endpoint)));
    } catch (error) {
      sendReply(ctx, errorReply(report(error, label)));
    }
  }

  if (corsFor === undefined) return serve;
  // No endpoint reads a cookie, so none allows credentials.
  const allowOrigin = cors({
    origin: corsFor === 'anyone' ? '*' : (ctx) => (isClientOrigin(ctx.get('Origin')) ? ctx.get('Origin') : ''),
    allowMethods: methods,
    exposeHeaders: EXPOSED_HEADERS,
    maxAge: 600,
  });
  // A reply that may be cached needs the header even when this caller is no browser.
  return (ctx) =>
    corsFor === 'anyone' || ctx.req.headers.origin !== undefined ? allowOrigin(ctx, () => serve(ctx)) : serve(ctx);
}

export function sendReply(ctx: Context, reply: Reply): void {
  const { status, headers, text } = encodeReply(reply);
  ctx.status = status;
  ctx.set(headers);
  ctx.body = text;
}
