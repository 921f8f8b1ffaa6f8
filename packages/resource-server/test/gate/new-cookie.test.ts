// A refreshed cookie by forward auth, for the proxies that cannot keep its response out of caches.

import { expect, test } from 'vitest';
import { startProxy } from '../support/gate.js';
import { AUDIENCE, advance } from '../support/issuer.js';
import { APP, SIGN_IN, startProvider, Visitor } from '../support/sign-in.js';

const NAVIGATION = { 'sec-fetch-mode': 'navigate', 'sec-fetch-site': 'cross-site' };

test.each([
  ['a page', 'GET', NAVIGATION, [307, `${APP}/wiki/page?a=1`, true]],
  [
    'a script',
    'GET',
    { 'sec-fetch-mode': 'cors', 'sec-fetch-site': 'same-origin' },
    [307, `${APP}/wiki/page?a=1`, true],
  ],
  [
    "a neighbour's image",
    'GET',
    { 'sec-fetch-mode': 'no-cors', 'sec-fetch-site': 'same-site' },
    [307, `${APP}/wiki/page?a=1`, true],
  ],
  ['a form', 'POST', { ...NAVIGATION, origin: APP }, [200, undefined, true]],
  [
    "another origin's script",
    'GET',
    { 'sec-fetch-mode': 'cors', 'sec-fetch-site': 'same-site' },
    [200, undefined, false],
  ],
  ['a program that may keep no cookies', 'GET', {}, [200, undefined, false]],
])('reaches %s in a way that no cache stores', async (_, method, headers, expected) => {
  const provider = await startProvider();
  const env = {
    KEYTURN_ISSUER: provider.url,
    GATE_AUDIENCE: AUDIENCE,
    GATE_UPSTREAM: '',
    GATE_PROXY: 'traefik',
    GATE_URL: `${APP}/wiki`,
    GATE_CLIENT_ID: SIGN_IN.clientId,
    GATE_CLIENT_SECRET: SIGN_IN.clientSecret,
    GATE_COOKIE_SECRETS: SIGN_IN.cookieSecrets[0],
  };
  const visitor = new Visitor((await startProxy({ env, rules: [{ path: '/*', allow: 'authenticated' }] })).gate);
  provider.claims = { exp: Math.floor(Date.now() / 1000) + 30 };
  await visitor.send(provider.approve((await visitor.send('/_gate/sign-in')).location));
  provider.claims = {};
  advance(60);
  const question = { headers: { ...headers, 'x-forwarded-method': method, 'x-forwarded-uri': '/page?a=1' } };
  const { status, location, set } = await visitor.send('/check', question);
  expect([status, location, set.length > 0]).toEqual(expected);
  expect(await visitor.status('/check', question)).toBe(200);

  // With or without the new cookies, the sign-in lasts.
  for (let expiry = 0; expiry < 6; expiry++) {
    advance(700);
    await visitor.send('/check', question);
    expect(await visitor.status('/check', question)).toBe(200);
  }
});
