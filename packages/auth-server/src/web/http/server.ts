import type { RequestListener } from 'node:http';
import type { Transport } from '@keyturn/shared/service';
import Router from '@koa/router';
import type { Context } from 'koa';
import Koa from 'koa';
import type { Logger } from 'pino';
import type { RefusalLog } from '../../model/clients/refusals.js';
import type { Endpoint } from '../../oauth/protocol/endpoint.js';
import type { Metrics } from '../../operations/metrics.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';
import { PATHS } from '../../platform/paths.js';
import type { Brand } from '../../platform/settings/brand.js';
import type { Page } from '../pages/page.js';
import { endpointMiddleware, sendReply } from './endpoints.js';
import { errorReply, failureReporter, labelOf, REQUEST_ID, type RequestLabel, requestIds } from './errors.js';
import { withFastPath } from './fast-path.js';
import { stripIssuerPath } from './issuer-path.js';
import { logoMiddleware, pageAdapter } from './pages.js';
import { requestReader } from './request.js';

type Dependencies = {
  issuer: string;
  endpoints: Endpoint[];
  adminEndpoints: Endpoint[];
  pages: Page[];
  brand: Brand;
  transport: Transport;
  isClientOrigin(origin: string): boolean;
  /** Aborts when connections should no longer be kept open. */
  draining: AbortSignal;
  stopping: AbortSignal;
  metrics: Metrics | undefined;
  refusals: RefusalLog;
  log: Logger;
};

export function requestListener(dependencies: Dependencies): RequestListener {
  const { issuer, endpoints, brand, isClientOrigin, draining, metrics, log } = dependencies;
  const readRequest = requestReader(dependencies.transport, dependencies.stopping);
  const report = failureReporter(log, dependencies.refusals);
  const asPage = pageAdapter({ issuer, brand, readRequest, report });
  const idOf = requestIds();

  function routerOf(served: Endpoint[]): Router {
    const router = new Router({ sensitive: true });
    for (const path of new Set(served.flatMap(({ paths }) => paths))) {
      router.all(
        path,
        endpointMiddleware(
          served.filter(({ paths }) => paths.includes(path)),
          { readRequest, isClientOrigin, report },
        ),
      );
    }
    return router;
  }

  // A router tries all its routes, so the busy ones have their own.
  const protocol = routerOf(endpoints);
  const others = routerOf(dependencies.adminEndpoints);
  for (const { method, path, handle } of dependencies.pages) others.register(path, [method], asPage(handle));
  others.get(PATHS.logo, logoMiddleware(brand));

  const notFound = new OAuthError('not_found', 'There is nothing at this address.', { status: 404 });
  const notFoundPage = asPage(() => Promise.reject(notFound));

  const badTarget = new OAuthError('invalid_request', 'The request target is not a URL.');
  const logsEveryRequest = log.isLevelEnabled('debug');

  function observe(request: RequestLabel, status: number, startedAt: number): void {
    const ms = performance.now() - startedAt;
    metrics?.observeRequest(request.route, status, ms / 1000);
    if (logsEveryRequest) log.debug({ ...request, status, ms: Math.round(ms) }, 'A request ended.');
  }

  const app = new Koa();
  app.on('error', (error: Error) => log.debug({ reason: error.message }, 'A connection failed.'));
  app.use(async (ctx, next) => {
    const startedAt = performance.now();
    ctx.set(REQUEST_ID, idOf(ctx.req));
    if (hasPath(ctx)) await next();
    else sendReply(ctx, errorReply(report(badTarget, labelOf(ctx))));
    if (draining.aborted) ctx.set('Connection', 'close');
    observe(labelOf(ctx), ctx.status, startedAt);
  });
  if (new URL(issuer).pathname !== '/') app.use(stripIssuerPath(issuer));
  app.use(protocol.routes());
  app.use(others.routes());
  app.use((ctx, next) =>
    ctx.accepts('json', 'html') === 'html'
      ? notFoundPage(ctx, next)
      : sendReply(ctx, errorReply(report(notFound, labelOf(ctx)))),
  );
  return withFastPath(app.callback(), { issuer, endpoints, readRequest, report, idOf, observe, draining });
}

/** Node passes on targets such as `http://[`, for which Koa's getter throws. */
function hasPath(ctx: Context): boolean {
  try {
    return typeof ctx.path === 'string';
  } catch {
    return false;
  }
}
