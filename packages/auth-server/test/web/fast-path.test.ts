import { afterAll, beforeAll, expect, test } from 'vitest';
import { AuthServer, basic } from '../../../../test/support/auth-server.js';

let auth: AuthServer;
beforeAll(async () => {
  auth = await AuthServer.start({ env: { KEYTURN_ISSUER: 'https://id.example/auth' } });
});
afterAll(() => auth.close());

const GRANT = { grant_type: 'client_credentials' };

// A query sends a request through Koa.
test.each([
  ['a token', '/token', GRANT, basic('reports'), 200],
  ["a token, under the issuer's path", '/auth/token', GRANT, basic('reports'), 200],
  ['a challenge', '/token', GRANT, basic('reports', 'wrong'), 401],
  ['an empty reply', '/revoke', { token: 'junk' }, basic('reports'), 200],
  ['a body that is too large', '/token', { scope: 'x'.repeat(70_000) }, basic('reports'), 413],
])('the shortcut and Koa answer alike with %s', async (_, path, fields, authorization, status) => {
  async function answer(target: string) {
    const reply = await auth.post(target, fields, { authorization, 'x-request-id': 'one' });
    const headers = { ...Object.fromEntries(reply.headers), date: undefined };
    return { status: reply.status, headers, body: { ...reply.body, access_token: reply.body.access_token?.length } };
  }
  const direct = await answer(path);
  expect(direct).toMatchObject({ status, headers: { 'x-request-id': 'one', 'cache-control': 'no-store' } });
  expect(await answer(`${path}?through=koa`)).toEqual(direct);
});

test.each(['/jwks', '/auth/.well-known/openid-configuration', '/readyz', '/userinfo'])(
  'and with GET %s',
  async (path) => {
    async function answer(target: string) {
      const { status, headers, body } = await auth.get(target, { 'x-request-id': 'one' });
      return { status, headers: { ...Object.fromEntries(headers), date: undefined }, body };
    }
    expect(await answer(`${path}?through=koa`)).toEqual(await answer(path));
  },
);
