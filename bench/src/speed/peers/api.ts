// One route behind one of several checks. Each checks signature, algorithm, issuer, audience, expiry and scope, and
// loads only its own library.

import { createPublicKey } from 'node:crypto';
import { createServer, type RequestListener } from 'node:http';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { JSONWebKeySet } from 'jose';
import type { Context, Middleware, Next } from 'koa';
import { APIS, ISSUER as issuer, secretOf } from '../names.js';

const { port, check = '', root = '', replica = '', secret = '' } = process.env;
const { name, audience, scope } = APIS.ES256;
const jwksUri = `${replica}/jwks`;
let isReady = (): boolean => true;

async function koaWith(protect: Middleware, callerOf: (ctx: Context) => unknown): Promise<RequestListener> {
  const { default: Koa } = await import('koa');
  const route: Middleware = (ctx) => {
    ctx.body = { caller: callerOf(ctx) };
  };
  return new Koa().use(protect).use(route).callback();
}

async function keyturn(apiKeys: boolean): Promise<RequestListener> {
  // From the checkout that is being measured.
  const { resolve } = createRequire(join(root, 'package.json'));
  const { createGuard }: typeof import('@keyturn/resource-server') = await import(resolve('@keyturn/resource-server'));
  const { koaGuard }: typeof import('@keyturn/resource-server/koa') = await import(
    resolve('@keyturn/resource-server/koa')
  );
  const credentials = { name, secret: secretOf(name, secret) };
  const guard = createGuard({ issuer, internalUrl: replica, audience, credentials, apiKeys });
  isReady = () => guard.status().state === 'ready';
  return koaWith(koaGuard(guard).require({ scopes: [scope] }), (ctx) => ctx.state.principal.subject);
}

function bearerToken(ctx: Context): string {
  return ctx.get('authorization').slice('Bearer '.length);
}

function admit(ctx: Context, claims: Record<string, unknown>, next: Next): Promise<unknown> {
  if (typeof claims.scope !== 'string' || !claims.scope.split(' ').includes(scope)) ctx.throw(403);
  ctx.state.claims = claims;
  return next();
}

const CHECKS: Record<string, () => Promise<RequestListener>> = {
  keyturn: () => keyturn(false),
  'keyturn-api-keys': () => keyturn(true),
  none: () =>
    koaWith(
      (_, next) => next(),
      () => 'anyone',
    ),

  async jose() {
    const { createRemoteJWKSet, jwtVerify } = await import('jose');
    const keys = createRemoteJWKSet(new URL(jwksUri));
    const options = { issuer, audience, algorithms: ['ES256'], typ: 'at+jwt', requiredClaims: ['exp'] };
    return koaWith(
      async (ctx, next) => admit(ctx, (await jwtVerify(bearerToken(ctx), keys, options)).payload, next),
      (ctx) => ctx.state.claims.sub,
    );
  },

  // At its quickest: with one fixed key, so that it answers without a promise, and a cache as large as the guard's.
  async 'fast-jwt'() {
    const { createVerifier } = await import('fast-jwt');
    const { keys }: JSONWebKeySet = JSON.parse(await (await fetch(jwksUri)).text());
    const jwk = keys.find(({ kid }) => kid === process.env.kid);
    const key = createPublicKey({ key: { ...jwk }, format: 'jwk' }).export({ type: 'spki', format: 'pem' });
    const verify = createVerifier({
      key,
      algorithms: ['ES256'],
      allowedIss: issuer,
      allowedAud: audience,
      cache: 10_000,
    });
    return koaWith(
      (ctx, next) => admit(ctx, verify(bearerToken(ctx)), next),
      (ctx) => ctx.state.claims.sub,
    );
  },

  async express() {
    const { default: express } = await import('express');
    const { auth, requiredScopes } = await import('express-oauth2-jwt-bearer');
    const protect = auth({ issuer, audience, jwksUri, tokenSigningAlg: 'ES256' });
    // Koa makes no ETag either.
    return express()
      .disable('etag')
      .use(protect, requiredScopes(scope), (request, response) => {
        response.json({ caller: request.auth?.payload.sub });
      });
  },
};

const handle = await CHECKS[check]?.();
if (handle === undefined) throw new RangeError(`There is no check named "${check}".`);
createServer((request, response) =>
  request.url === '/readyz' ? response.writeHead(isReady() ? 200 : 503).end() : handle(request, response),
).listen(Number(port), '127.0.0.1');
