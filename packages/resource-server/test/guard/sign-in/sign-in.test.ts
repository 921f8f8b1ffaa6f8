import { randomUUID } from 'node:crypto';
import { createGuard } from '@keyturn/resource-server';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { AppAddress } from '../../../src/guard/sign-in/app-address.js';
import { frameworks } from '../../support/frameworks.js';
import { AUDIENCE, advance, makeKey, outcome, sendJson } from '../../support/issuer.js';
import { APP, SIGN_IN, startApp, startProvider, Visitor } from '../../support/sign-in.js';

const OTHER = 'https://other.example';
const OWN_POST = { method: 'POST', headers: { origin: APP } };
const groups = (count) => ({ roles: Array.from({ length: count }, () => randomUUID()) });
const queryOf = (location) => Object.fromEntries(new URL(location).searchParams);
const refreshes = (provider) => provider.requests.token.filter((form) => form.refresh_token).length;

describe.each(frameworks)('$name', (framework) => {
  async function start(options, issuerOptions) {
    const provider = await startProvider(issuerOptions);
    const another = (more) => startApp(framework, provider, { ...options, ...more });
    const app = await another();
    return { provider, app, another, visitor: new Visitor(app) };
  }

  async function signedIn(options) {
    const started = await start(options);
    expect(await started.visitor.signIn(started.provider)).toMatchObject({ status: 303 });
    return started;
  }

  describe('signing in', () => {
    test('gives a cookie that hides the tokens and yields the principal of the bearer token', async () => {
      const { provider, app, visitor } = await start();
      expect(await visitor.send()).toMatchObject({ status: 401, body: { error: 'unauthorized' } });
      const { location } = await visitor.send('/auth/sign-in?return_to=/notes%3Fq%3D1');
      expect(queryOf(location)).toMatchObject({
        scope: 'openid read',
        resource: AUDIENCE,
        code_challenge_method: 'S256',
      });

      const back = await visitor.send(provider.approve(location));
      expect(back).toMatchObject({
        status: 303,
        location: `${APP}/notes?q=1`,
        headers: { 'cache-control': 'no-store' },
      });
      expect(back.set.at(-1)).toMatch(/^__Host-keyturn-\w+\.0=[\w.-]+; Path=\/; HttpOnly; Secure; SameSite=Lax$/);
      const [{ access_token: token, refresh_token: refreshToken }] = provider.issued;
      const [cookie, ...others] = visitor.cookies.values();
      expect(others).toEqual([]);
      expect(
        cookie
          .split('.')
          .map((part) => Buffer.from(part, 'base64url'))
          .join(),
      ).not.toContain(refreshToken);

      const byToken = await new Visitor(app).send('/api/thing', { headers: { authorization: `Bearer ${token}` } });
      expect(byToken.body).toMatchObject({ subject: 'u1' });
      const byCookie = await visitor.send();
      expect([byCookie.body, byCookie.set, byCookie.headers.vary]).toEqual([byToken.body, [], 'Cookie']);
    });

    test.each([
      ['https://app.example/shop/', /^__Secure-keyturn.*; Path=\/shop; HttpOnly; Secure;/],
      ['http://127.0.0.1:3000', /^keyturn.*; Path=\/; HttpOnly; SameSite/],
    ])('at %s takes the cookie flags and addresses from that URL', async (url, flags) => {
      const { provider, visitor } = await start({ signIn: { url } });
      const { location, set } = await visitor.signIn(provider);
      expect(location).toBe(new URL(url).href);
      for (const line of set) expect(line).toMatch(flags);
      expect(await visitor.status()).toBe(200);
    });

    test('sends the browser to the public issuer, and its own requests to the internal one', async () => {
      const provider = await startProvider({ publicUrl: 'https://id.example' });
      const visitor = new Visitor(await startApp(framework, provider, { internalUrl: provider.origin }));
      const { location } = await visitor.send('/auth/sign-in');
      expect(location).toMatch(/^https:\/\/id\.example\/authorize\?/);
      await visitor.send(provider.approve(location));
      expect(await visitor.status()).toBe(200);
    });

    test('works in two tabs and after Back, and abandoned attempts do not pile up', async () => {
      const { provider, visitor } = await start();
      for (let count = 0; count < 10; count++) await visitor.send('/auth/sign-in');
      const first = provider.approve((await visitor.send('/auth/sign-in?return_to=one')).location);
      const second = provider.approve((await visitor.send('/auth/sign-in?return_to=two')).location);
      expect(visitor.cookies.size).toBe(4);
      expect((await visitor.send(first)).location).toBe(`${APP}/one`);
      expect((await visitor.send(second)).location).toBe(`${APP}/two`);
      expect((await visitor.send(second)).location).toBe(`${APP}/two`);
      expect([await visitor.status(), provider.requests.token.length]).toEqual([200, 2]);
    });

    test("refuses another browser's callback, and one that comes too late", async () => {
      const { provider, app, visitor } = await start();
      const callback = provider.approve((await visitor.send('/auth/sign-in')).location);
      const other = new Visitor(app);
      await other.send('/auth/sign-in');
      expect(await other.send(callback)).toMatchObject({ status: 400, body: expect.stringContaining('Sign in again') });
      advance(3_601);
      expect(await visitor.status(callback)).toBe(400);
      expect(provider.requests.token).toEqual([]);
    });

    test('leaves no sign-in after a wrong answer, and tells the operator why', async () => {
      const { provider, app, another } = await start();
      const attempt = async (changes, { at = app, claims = {}, idClaims = {} } = {}) => {
        Object.assign(provider, { claims, idClaims });
        const visitor = new Visitor(at);
        const { status } = await visitor.signIn(provider, '', changes);
        return [status, await visitor.status(), at.failures.pop()];
      };
      const refused = (status, reason) => [status, 401, expect.stringContaining(reason)];
      expect(await attempt({ iss: OTHER })).toEqual(refused(400, 'iss'));
      expect(await attempt({ iss: undefined })).toEqual(refused(400, 'iss'));
      expect(await attempt({ code: 'guess' })).toEqual(refused(400, 'invalid_grant'));
      expect(await attempt({ error: 'invalid_scope' })).toEqual(refused(400, 'invalid_scope'));
      expect(await attempt({ error: 'access_denied' })).toEqual([403, 401, undefined]);
      expect(await attempt({}, { idClaims: { nonce: 'other' } })).toEqual(refused(503, 'nonce'));
      expect(await attempt({}, { claims: { aud: OTHER } })).toEqual(refused(400, 'audience'));
      expect(await attempt({}, { at: await another({ signIn: { clientSecret: 'x' } }) })).toEqual(
        refused(503, 'secret'),
      );
      expect(await attempt({})).toEqual([303, 200, undefined]);
    });
  });

  describe('the cookie', () => {
    test('that is altered or for another app is cleared, and does not shut open pages', async () => {
      const { visitor, another } = await signedIn();
      const [[name, value]] = visitor.cookies;
      for (const bad of [value.slice(0, -4), `2${value.slice(1)}`, `9${value}`, '%zz']) {
        const holder = new Visitor(visitor.app, [[name, bad]]);
        expect(await holder.copy().send('/open')).toMatchObject({ status: 200, body: { kind: 'anonymous' } });
        expect(await holder.send()).toMatchObject({ status: 401, body: { error: 'invalid_token' } });
        expect(holder.cookies.size).toBe(0);
      }
      const elsewhere = new Visitor(await another({ signIn: { url: OTHER } }));
      const [pending] = (await elsewhere.send('/auth/sign-in')).set;
      elsewhere.cookies.set(pending.replace(/flow-.*/, '0'), value);
      expect(await elsewhere.send()).toMatchObject({ status: 401, body: { error: 'invalid_token' } });
      expect(await visitor.status()).toBe(200);
    });

    test('moves to a new secret at its next refresh', async () => {
      const { visitor, another } = await signedIn();
      const secret = '2'.repeat(32);
      const both = await another({
        signIn: { cookieSecrets: [secret, ...SIGN_IN.cookieSecrets] },
        maxStaleness: 3_600,
      });
      const onlyNew = await another({ signIn: { cookieSecrets: [secret] }, maxStaleness: 3_600 });
      const moving = visitor.copy(both);
      expect([await moving.status(), await moving.copy(onlyNew).status()]).toEqual([200, 401]);
      advance(700);
      expect([await moving.status(), await moving.copy(onlyNew).status()]).toEqual([200, 200]);
    });

    test('of a user with 150 groups fits in 4 KB of headers, and costs each instance one refresh', async () => {
      const { provider, visitor, another } = await start();
      provider.claims = provider.idClaims = groups(150);
      expect((await visitor.signIn(provider)).rawHeaders.join(': ').length).toBeLessThan(4_000);
      const second = await another();
      for (const app of [visitor.app, second, visitor.app, second]) {
        expect((await visitor.send('/api/thing', { app })).body.roles).toHaveLength(150);
      }
      expect(refreshes(provider)).toBe(1);
    });

    test('is split when there is no refresh token, loses its stale pieces, and has a stated limit', async () => {
      const { provider, app, visitor, another } = await start();
      Object.assign(provider, { reply: { refresh_token: undefined }, claims: groups(150) });
      await visitor.signIn(provider);
      expect(visitor.cookies.size).toBe(3);
      expect((await visitor.copy(await another()).send()).body.roles).toHaveLength(150);

      provider.claims = {};
      await visitor.signIn(provider);
      expect([visitor.cookies.size, await visitor.status()]).toEqual([1, 200]);

      provider.claims = groups(200);
      expect(await visitor.signIn(provider)).toMatchObject({ status: 500, body: expect.stringContaining('too large') });
      expect(app.failures).toEqual([expect.stringContaining('refresh_token grant')]);
    });
  });

  describe('refreshing', () => {
    const PATIENT = { maxStaleness: 86_400 };

    test('spends the token once for parallel and late requests, but not for a cookie far behind', async () => {
      const { provider, visitor } = await signedIn(PATIENT);
      const old = visitor.copy();
      advance(700);
      const statuses = await Promise.all(Array.from({ length: 20 }, () => old.copy().status()));
      expect([new Set(statuses), refreshes(provider)]).toEqual([new Set([200]), 1]);
      advance(60);
      const late = await visitor.send();
      expect([late.status, late.set.length, refreshes(provider)]).toEqual([200, 1, 1]);

      for (let round = 0; round < 3; round++) {
        advance(700);
        expect(await visitor.status()).toBe(200);
      }
      expect(await old.status()).toBe(401);
    });

    test('on two instances at once keeps the user signed in past the grace', async () => {
      const { provider, app, visitor, another } = await signedIn(PATIENT);
      const apps = [app, await another()];
      await visitor.send('/api/thing', { app: apps[1] });
      provider.graceMs = 15_000;
      for (let round = 0; round < 3; round++) {
        advance(700);
        const sending = [...apps, ...apps].map((each) => visitor.status('/api/thing', { app: each }));
        expect(await Promise.all(sending)).toEqual([200, 200, 200, 200]);
      }
    });

    test('replaces a revoked token, and one whose key is gone', async () => {
      const { provider, app, visitor } = await start();
      provider.claims = { rev: ['before'], roles: ['Administrator'] };
      await visitor.signIn(provider);
      provider.claims = {};
      provider.revoke('user', 'before');
      await expect.poll(async () => (await visitor.send()).body.roles).toEqual([]);

      provider.keys = [await makeKey()];
      provider.wake();
      await expect.poll(() => outcome(app.guard, provider.issued.at(-1).access_token)).toBe(401);
      expect([await visitor.status(), refreshes(provider)]).toEqual([200, 2]);
    });

    test('is tried once, and keeps the new refresh token even if the access token is refused', async () => {
      const { provider, visitor, another } = await signedIn(PATIENT);
      advance(700);
      provider.claims = { exp: 1 };
      expect([await visitor.status(), refreshes(provider)]).toEqual([401, 1]);
      provider.claims = {};
      expect(await visitor.copy(await another()).status()).toBe(200);
    });

    test('keeps the cookie through an outage, and clears it when the grant has ended', async () => {
      const { provider, app, visitor } = await signedIn(PATIENT);
      advance(700);
      const huge = (res) => sendJson(res, { error: 'invalid_grant', padding: 'a'.repeat(1024 * 1024) }, 400);
      for (const outage of [
        (res) => sendJson(res, {}, 503),
        (res) => res.destroy(),
        (res) => res.end('<html>'),
        huge,
      ]) {
        provider.override.token = outage;
        expect(await visitor.send()).toMatchObject({ status: 503, set: [], headers: { 'retry-after': '2' } });
      }
      expect(app.failures).toHaveLength(4);
      expect(app.failures[3]).toContain('larger than 1048576 bytes');
      provider.override = {};
      expect(await visitor.status()).toBe(200);

      advance(700);
      provider.endGrants();
      expect(await visitor.send()).toMatchObject({ status: 401, body: { error: 'invalid_token' } });
      expect(visitor.cookies.size).toBe(0);
    });

    // A Fetch handler that throws has no response to carry a cookie.
    test.runIf(framework.name !== 'Fetch')('sends the new cookie though the handler throws', async () => {
      const { visitor } = await signedIn({ ...PATIENT, handle: () => JSON.parse('') });
      advance(700);
      expect(await visitor.send()).toMatchObject({ status: 500, set: [expect.stringContaining('.0=1')] });
    });
  });

  describe('other origins', () => {
    test('cannot use the cookie for unsafe methods or WebSockets, but may use a token', async () => {
      const handle = vi.fn(() => ({}));
      const { provider, visitor } = await signedIn({ handle, cors: { origins: [OTHER] } });
      const post = (headers, method = 'POST') => visitor.status('/api/thing', { method, headers });
      const foreign = [
        {},
        { origin: OTHER },
        { origin: `${APP}:8443`, 'sec-fetch-site': 'same-site' },
        { origin: 'http://app.example' },
        { origin: 'null', 'sec-fetch-site': 'same-site' },
        { origin: OTHER, authorization: 'Basic eDp5' },
      ];
      for (const headers of foreign) expect([await post(headers), await post(headers, 'DELETE')]).toEqual([403, 403]);
      expect(await post({ origin: OTHER, 'sec-websocket-key': 'x' }, 'GET')).toBe(403);
      expect(handle).not.toHaveBeenCalled();

      expect(await post({ origin: APP })).toBe(200);
      expect(await post({ origin: 'null', 'sec-fetch-site': 'same-origin' })).toBe(200);
      expect(await post({ origin: OTHER }, 'GET')).toBe(200);
      expect(await post({ origin: OTHER, authorization: `Bearer ${await provider.mint({ scope: 'read' })}` })).toBe(
        200,
      );
      expect(await post({ origin: APP, authorization: 'Bearer bad' })).toBe(401);
    });

    test('may use the cookie only if the allow-list says so', async () => {
      const { visitor, another } = await signedIn({ cors: { origins: [OTHER], cookies: true } });
      const headers = { origin: OTHER };
      const trusted = await visitor.send('/api/thing', { method: 'POST', headers });
      expect(trusted).toMatchObject({ status: 200, headers: { 'access-control-allow-credentials': 'true' } });
      const listed = await visitor.send('/api/thing', { headers, app: await another({ cors: { origins: [OTHER] } }) });
      expect(listed.headers).not.toHaveProperty('access-control-allow-credentials');
    });

    test('get CORS headers on every outcome and on preflights, if they are listed', async () => {
      const { provider, app, visitor } = await start({ cors: { origins: ['https://Other.example:443/'] } });
      const ask = async (origin, headers, method) => {
        const reply = await visitor.send('/api/thing', { method, headers: { origin, ...headers } });
        expect(reply.headers.vary).toBe('Origin');
        return [
          reply.status,
          reply.headers['access-control-allow-origin'],
          reply.headers['access-control-allow-headers'],
        ];
      };
      const bearer = async (scope) => ({ authorization: `Bearer ${await provider.mint({ scope })}` });
      const preflight = { 'access-control-request-method': 'PUT', 'access-control-request-headers': 'authorization' };
      expect(await ask(OTHER, preflight, 'OPTIONS')).toEqual([204, OTHER, 'authorization']);
      expect(await ask(`${OTHER}.org`, preflight, 'OPTIONS')).toEqual([204, undefined, undefined]);
      expect(await ask('null', await bearer('read'))).toEqual([200, undefined, undefined]);
      expect(await ask(OTHER, await bearer('read'))).toEqual([200, OTHER, undefined]);
      expect(await ask(OTHER)).toEqual([401, OTHER, undefined]);
      expect(await ask(OTHER, await bearer('other'))).toEqual([403, OTHER, undefined]);
      await app.guard.close();
      expect(await ask(OTHER, await bearer('read'))).toEqual([503, OTHER, undefined]);
    });
  });

  describe('signing out', () => {
    test("takes a POST from the app's own page, revokes the refresh token and leads to the issuer", async () => {
      const { provider, visitor } = await signedIn();
      expect(await visitor.status('/auth/sign-out')).toBe(405);
      expect(await visitor.status('/auth/sign-out', { method: 'POST', headers: { origin: OTHER } })).toBe(403);
      expect(await visitor.status()).toBe(200);

      const { location } = await visitor.send('/auth/sign-out', OWN_POST);
      const [{ id_token, refresh_token }] = provider.issued;
      expect(location).toContain(`${provider.url}/logout?`);
      expect(queryOf(location)).toEqual({
        client_id: 'web',
        id_token_hint: id_token,
        post_logout_redirect_uri: `${APP}/`,
      });
      expect([provider.requests.revocation, visitor.cookies.size]).toEqual([[{ token: refresh_token }], 0]);
      expect(await visitor.status('/auth/sign-out', OWN_POST)).toBe(303);
    });

    test('clears the cookie though the issuer is down, and says what was left undone', async () => {
      const { provider, visitor } = await signedIn();
      provider.override.revocation = (res) => res.destroy();
      const reply = await visitor.send('/auth/sign-out', OWN_POST);
      expect([reply.status, visitor.cookies.size]).toEqual([503, 0]);
      expect(reply.body).toContain('signed out of this app only');
    });
  });
});

test.each([
  ['/wiki', '/wiki'],
  ['/wiki?a=1', '/wiki?a=1'],
  ['/wiki/page', '/wiki/page'],
  ['/page', '/wiki/page'],
  ['/wikis', '/wiki/wikis'],
])('below /wiki, whether or not a proxy strips that, %s is the page %s', (target, page) => {
  expect(new AppAddress(`${APP}/wiki`, []).pageOf({ method: 'GET', target })).toBe(APP + page);
});

test('a return address never leaves the app', () => {
  const address = new AppAddress(`${APP}/shop`, []);
  expect(address.returnAddress('cart?é=1#top')).toBe(`${APP}/shop/cart?%C3%A9=1#top`);
  const pieces = [
    '/',
    '\\',
    '..',
    '%2e',
    'shop',
    '@',
    ':',
    '\t',
    '\r\n',
    'blob:',
    'https:',
    APP,
    'other.example',
    'x'.repeat(300),
  ];
  fc.assert(
    fc.property(fc.array(fc.constantFrom(...pieces)), (parts) => {
      expect(address.returnAddress(parts.join(''))).toMatch(/^https:\/\/app\.example\/shop([/?#][ -~]{0,487})?$/);
    }),
    { seed: 1, numRuns: 1_000 },
  );
});

test.each([
  [{ signIn: { ...SIGN_IN, url: 'app.example' } }, 'signIn.url'],
  [{ signIn: { ...SIGN_IN, clientSecret: '' } }, 'signIn.clientSecret'],
  [{ signIn: { ...SIGN_IN, scopes: ['read write'] } }, 'signIn.scopes'],
  [{ signIn: { ...SIGN_IN, cookieSecrets: ['short'] } }, 'signIn.cookieSecrets'],
  [{ signIn: { ...SIGN_IN, secret: 'x' } }, '"secret" is unknown'],
  [{ cors: { origins: ['*'] } }, 'cors'],
  [{ cors: { origins: [`${APP}/page`] } }, 'cors'],
])('a wrong option is refused by name: %#', (options, message) => {
  expect(() => createGuard({ issuer: 'http://127.0.0.1:1', audience: AUDIENCE, ...options })).toThrow(message);
});
