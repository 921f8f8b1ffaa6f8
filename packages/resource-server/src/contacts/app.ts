import { STATUS_CODES } from 'node:http';
import { type Database, DatabaseUnavailableError, errorCode, errorMessage, noteInSpan } from '@keyturn/shared/service';
import Router from '@koa/router';
import Koa, { type Middleware } from 'koa';
import type { Logger } from 'pino';
import { koaGuard } from '../adapters/koa.js';
import { requestViewOf } from '../adapters/node-request.js';
import { type Guard, requestCheckerOf } from '../guard/guard.js';
import { RETRY_AFTER_SECONDS } from '../guard/http/reply.js';
import { compilePolicy } from '../guard/policy/policy.js';
import { plainHttpCredentialProblem } from '../service/plain-http.js';
import { isProbe } from '../service/probes.js';
import { ApiError } from './api/api-error.js';
import { ADMINISTRATOR } from './api/contact.js';
import { ROUTES, WRITE_SCOPE } from './api/routes.js';
import type { ContactsConfig } from './config.js';
import { openApiDocument } from './help/openapi.js';
import { HELP_CSP, helpPage } from './help/page.js';
import { addPage } from './page/serve.js';

export function createApp(config: ContactsConfig, guard: Guard, database: Database, log: Logger): Koa {
  const router = new Router();
  addPublicRoutes(router, config, guard, database);
  addApiRoutes(router, guard, database);

  const app = new Koa();
  // Only errors that the caller caused get here, such as a connection closed in mid-request.
  app.on('error', (error: unknown) => log.debug({ reason: errorMessage(error) }, 'A connection failed'));
  app.use(logRequests(log));
  app.use(setSafeHeaders);
  app.use(renderErrors(log));
  app.use(refusePlainHttp(config));
  app.use(router.routes());
  // The guard answers some requests that no route matches: preflights, and the steps of cookie sign-in.
  app.use(koaGuard(guard).authenticate());
  app.use(router.allowedMethods());
  return app;
}

function addPublicRoutes(router: Router, config: ContactsConfig, guard: Guard, database: Database): void {
  const help = helpPage(ROUTES, config);
  const openApi = openApiDocument(ROUTES, config);
  router.get('/', config.page ? learnOfNewRoles(guard) : (ctx) => ctx.redirect('help'));
  if (config.page) addPage(router, config.page.url, config.issuer);
  router.get('/help', (ctx) => {
    // The page's relative links would break under a final slash.
    if (ctx.path.endsWith('/')) return ctx.redirect('../help');
    ctx.set('Content-Security-Policy', HELP_CSP);
    ctx.body = help;
  });
  router.get('/openapi.json', koaGuard(guard).authenticate(), (ctx) => {
    ctx.body = openApi;
  });
  router.get('/healthz', (ctx) => {
    ctx.body = { status: 'ok' };
  });
  router.get('/readyz', async (ctx) => {
    const { state } = guard.status();
    if (state !== 'ready' && state !== 'stale') {
      throw new ApiError(
        503,
        'temporarily_unavailable',
        'Tokens cannot be checked now. Look in the log of this server for the cause.',
      );
    }
    await database.read('select from contacts limit 0');
    ctx.body = { status: 'ready' };
  });
}

/**
 * The guard refreshes a cookie's token when a policy refuses it, and so learns of new roles. The page offers only what
 * its user may do, so that would never happen. This checks the strictest policy, and keeps only the new cookie.
 */
function learnOfNewRoles(guard: Guard): Middleware {
  const everything = compilePolicy([{ scopes: [WRITE_SCOPE], roles: [ADMINISTRATOR], schemes: ['cookie'] }]);
  return async (ctx, next) => {
    const { headers = [] } = await requestCheckerOf(guard).check(
      requestViewOf(ctx.req, ctx.originalUrl),
      {},
      everything,
    );
    for (const [name, value] of headers) if (name === 'Set-Cookie') ctx.append(name, value);
    await next();
  };
}

function addApiRoutes(router: Router, guard: Guard, database: Database): void {
  const auth = koaGuard(guard);
  for (const route of ROUTES) {
    router.register(
      route.path,
      [route.method],
      [
        auth.require(route.access),
        async (ctx) => {
          const body = await route.serve({ ctx, params: ctx.params, principal: ctx.state.principal, database });
          ctx.status = body === undefined ? 204 : route.replies[0].status;
          if (body !== undefined) ctx.body = body;
        },
      ],
    );
  }
}

/** Logs the route's pattern and never the URL, which may hold a search or a misplaced token. */
function logRequests(log: Logger): Middleware {
  return async (ctx, next) => {
    const started = performance.now();
    await next();
    const { method, status, routerPath: route, state } = ctx;
    const entry = {
      method,
      route,
      status,
      subject: state.principal?.subject,
      ms: Math.round(performance.now() - started),
    };
    noteInSpan({ route, clientId: state.principal?.clientId });
    log[isProbe(route ?? '') ? 'debug' : 'info'](entry, 'Request');
  };
}

const setSafeHeaders: Middleware = (ctx, next) => {
  ctx.set({
    'Cache-Control': 'no-store',
    'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'",
    'X-Content-Type-Options': 'nosniff',
  });
  return next();
};

function refusePlainHttp({ transport, page }: ContactsConfig): Middleware {
  return (ctx, next) => {
    const problem = plainHttpCredentialProblem(ctx.req, transport, page !== undefined);
    if (problem !== undefined) throw new ApiError(403, 'https_required', problem);
    return next();
  };
}

function renderErrors(log: Logger): Middleware {
  return async (ctx, next) => {
    try {
      await next();
      if (ctx.body === undefined && [404, 405, 501].includes(ctx.status)) throw noSuchRoute(ctx.status);
    } catch (error) {
      const refusal = toApiError(error, log);
      noteInSpan({ outcome: refusal.code });
      if (refusal.status === 503) ctx.set('Retry-After', RETRY_AFTER_SECONDS);
      // The rest of the body is unread, so the connection cannot carry another request.
      if (refusal.status === 413) ctx.set('Connection', 'close');
      ctx.status = refusal.status;
      ctx.body = refusal.body;
    }
  };
}

function noSuchRoute(status: number): ApiError {
  const code = status === 404 ? 'not_found' : 'method_not_allowed';
  return new ApiError(status, code, `${STATUS_CODES[status]}. The routes are listed at /help.`);
}

function toApiError(error: unknown, log: Logger): ApiError {
  if (error instanceof ApiError) return error;
  if (error instanceof DatabaseUnavailableError) {
    log.warn(error.message);
    return new ApiError(503, 'temporarily_unavailable', `${error.publicMessage} Try again shortly.`);
  }
  // Not the whole error: PostgreSQL's detail quotes the row.
  log.error(
    { code: errorCode(error), stack: error instanceof Error ? error.stack : String(error) },
    'A request failed',
  );
  return new ApiError(500, 'server_error', 'The server failed. Try again, or ask its operator to look in the log.');
}
