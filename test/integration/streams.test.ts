// What outlasts its request: guard.signal, the gate's open streams, and a web app's tokens for its user.

import { getEventListeners, once } from 'node:events';
import { createServer, request } from 'node:http';
import { addAbortSignal, PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as pause } from 'node:timers/promises';
import { createGuard } from '@keyturn/resource-server';
import { fetchGuard } from '@keyturn/resource-server/fetch';
import { decodeJwt } from 'jose';
import { CookieJar } from 'tough-cookie';
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { apiKeys } from '../../packages/auth-server/src/operations/entries/api-keys.js';
import { users } from '../../packages/auth-server/src/operations/entries/users.js';
import { readGateConfig } from '../../packages/resource-server/src/gate/config.js';
import { rulesDocument } from '../../packages/resource-server/src/gate/rules.js';
import { startGate } from '../../packages/resource-server/src/gate/server.js';
import { AuthServer, BILLING, basic, CONTACTS, PASSWORD, SETUP, secretOf, TESTER } from '../support/auth-server.js';
import { guardOf } from '../support/guards.js';
import { freePort } from '../support/processes.js';
import { Visitor } from '../support/visitor.js';

const PAGE = { 'sec-fetch-mode': 'navigate' };
const CACHEABLE = {
  'Cache-Control': 'public, max-age=3600',
  'CDN-Cache-Control': 'max-age=3600',
  'Set-Cookie': 'own=1',
};
const COOKIE_SECRET = 'c'.repeat(32);

let auth: AuthServer;
let count = 0;
beforeAll(async () => {
  const apis = [{ ...SETUP.apis[0], token_ttl: '1m', allow_basic: true }, SETUP.apis[1]];
  auth = await AuthServer.start({ setup: { ...SETUP, apis } });
});
afterAll(() => auth.close());
afterEach(() => vi.useRealTimers());

async function newUser() {
  const username = `person-${count++}`;
  await auth.apply({ users: [{ username, password: PASSWORD, roles: ['Editor'] }] });
  return username;
}
const change = (username, fields) => users.update(auth.installation, TESTER, username, fields);
const revoke = (token) => auth.postAs('reports', '/revoke', { token });
const newToken = async () => (await auth.clientToken()).body.access_token;

/** Moves the one clock that the issuer and the guards here share. */
async function moveClock(milliseconds) {
  vi.useFakeTimers({ toFake: ['Date'], shouldAdvanceTime: true, now: Date.now() + milliseconds });
  await auth.advance(0);
}

const outliveToken = () => moveClock(70_000);

/** A client whose refresh tokens rotate, which is the harder case. */
const addClient = (home, folder) =>
  auth.apply({
    clients: [
      {
        client_id: 'site',
        client_secret: secretOf('site'),
        first_party: true,
        grant_types: ['authorization_code', 'refresh_token'],
        redirect_uris: [`${home}/${folder}/callback`],
        scope: 'openid contacts:read contacts:write billing:read',
        refresh_token_grace: '0s',
      },
    ],
  });

/** Follows a page's redirects through Keyturn. `handle` takes a Request. */
async function signIn(handle, url, username) {
  const jar = new CookieJar();
  async function send(address, headers = {}) {
    const cookie = jar.getCookieStringSync(address);
    const response = await handle(new Request(address, { headers: { cookie, ...headers }, redirect: 'manual' }));
    for (const line of response.headers.getSetCookie()) jar.setCookieSync(line, address);
    return response;
  }
  const next = async (address) => (await send(address, PAGE)).headers.get('location');
  const back = await (await new Visitor(auth).open(await next(await next(url)))).signIn(username);
  expect(await next(back.url.href)).toBe(url);
  return { send, cookie: () => jar.getCookieStringSync(url) };
}

describe('guard.signal', () => {
  test.each([
    ['revoked', (token) => revoke(token), 401],
    ['revoked', () => auth.cli(['keys', 'revoke', '--all']), 401],
    ['expired', outliveToken, 401],
    ['closed', (_, guard) => guard.close(), 503],
  ])('fires when its token is %s (%#)', async (word, end, status) => {
    const guard = guardOf(auth, { cacheSize: 0 });
    const token = await newToken();
    const principal = await guard.verify(token);
    const signal = guard.signal(principal);
    expect(signal.aborted).toBe(false);
    await end(token, guard);
    await expect.poll(() => signal.reason).toMatchObject({ status, message: expect.stringContaining(word) });
    expect(guard.signal(principal).aborted).toBe(true);
  });

  test("spares another token's, also through a rotation, keeps nothing of ended streams, and has no timer while it watches nothing", async () => {
    const guard = guardOf(auth, { cacheSize: 0 });
    const [token, other] = [await newToken(), await newToken()];
    await guard.verify(token);
    const [started, stopped] = [vi.spyOn(globalThis, 'setInterval'), vi.spyOn(globalThis, 'clearInterval')];
    onTestFinished(() => vi.restoreAllMocks());
    const signals = new Set();
    for (let stream = 0; stream < 50; stream++) {
      const signal = guard.signal(await guard.verify(token));
      signals.add(signal);
      await once(addAbortSignal(signal, new PassThrough()).destroy(), 'close');
    }
    const [signal] = signals;
    expect([signals.size, getEventListeners(signal, 'abort').length]).toEqual([1, 0]);
    const [timer] = started.mock.results.map(({ value }) => value);

    const spared = guard.signal(await guard.verify(other));
    await revoke(token);
    await once(signal, 'abort');
    await auth.cli(['keys', 'rotate', '--now']);
    await guard.verify(await newToken());
    await pause(300);
    expect(spared.aborted).toBe(false);
    await revoke(other);
    await expect.poll(() => stopped.mock.calls.some(([cleared]) => cleared === timer)).toBe(true);
  });

  test("takes no copy and no other guard's principal, and shows no token", async () => {
    const token = await newToken();
    const principal = await guardOf(auth).verify(token);
    expect(() => guardOf(auth).signal(principal)).toThrow('that this guard made');
    expect(() => guardOf(auth).signal({ ...principal })).toThrow('that this guard made');
    expect(JSON.stringify(principal)).not.toContain(token);
  });
});

test.each([
  [
    'a wrong secret',
    () => ({ credentials: { name: 'contacts', secret: 'wrong' } }),
    /refused the guard's "credentials"/,
  ],
  [
    'localhost',
    () => ({ issuer: auth.issuer.replace('127.0.0.1', 'localhost') }),
    /names the issuer "http:\/\/127.0.0.1/,
  ],
])('without onEvent, a guard with %s warns once', async (_, options, cause) => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const guard = createGuard({
    issuer: auth.issuer,
    audience: CONTACTS,
    credentials: { name: 'contacts', secret: secretOf('contacts') },
    ...options(),
  });
  onTestFinished(() => guard.close());
  for (let call = 0; call < 3; call++)
    await expect(guard.verify(await newToken())).rejects.toMatchObject({ status: 503 });
  expect(warn.mock.calls.map(([message]) => message)).toEqual([expect.stringMatching(cause)]);
});

describe('a web app', () => {
  const HOME = 'https://site.example';

  async function startSite() {
    await addClient(HOME, 'auth');
    const options = { url: HOME, clientId: 'site', clientSecret: secretOf('site'), cookieSecrets: [COOKIE_SECRET] };
    const guard = guardOf(auth, {
      signIn: { ...options, scopes: ['contacts:read', 'billing:read'], redirect: true, otherAudiences: [BILLING] },
    });
    const handle = fetchGuard(guard).require()(async ({ url, principal }) => {
      const audience = new URL(url).searchParams.get('for') ?? undefined;
      return guard.accessToken(principal, audience).then(
        (token) => new Response(token),
        (error) => new Response(error.message, { status: error.status ?? 500 }),
      );
    });
    const username = await newUser();
    const { send } = await signIn(handle, `${HOME}/page?a=b%20c`, username);
    const tokenFor = async (audience) => (await send(audience ? `${HOME}/?for=${audience}` : HOME)).text();
    return { handle, send, username, tokenFor };
  }

  test('redirects only a page without a credential', async () => {
    const { handle } = await startSite();
    const status = async (headers, method = 'GET') => (await handle(new Request(HOME, { headers, method }))).status;
    expect([await status(PAGE), await status({ accept: 'text/html,*/*' })]).toEqual([303, 303]);
    for (const headers of [
      {},
      { accept: 'text/html', 'sec-fetch-mode': 'cors' },
      { ...PAGE, authorization: 'Bearer x' },
    ])
      expect(await status(headers)).toBe(401);
    expect(await status(PAGE, 'POST')).toBe(401);
  });

  test("gets its user's tokens, also amid refreshes of its own", async () => {
    const { handle, send, tokenFor } = await startSite();
    const [own, billing] = [await tokenFor(), await tokenFor(BILLING)];
    expect(decodeJwt(own).aud).toBe(CONTACTS);
    expect(decodeJwt(billing)).toMatchObject({ aud: BILLING, sub: decodeJwt(own).sub, scope: 'openid billing:read' });
    expect(await tokenFor(BILLING)).toBe(billing);
    expect(await tokenFor('https://other.example')).toContain('signIn.otherAudiences');
    const asBearer = new Request(`${HOME}/?for=${BILLING}`, { headers: { authorization: `Bearer ${own}` } });
    expect((await handle(asBearer)).status).toBe(401);

    for (let round = 0; round < 5; round++) {
      await outliveToken();
      const tokens = await Promise.all([BILLING, undefined, BILLING].map(tokenFor));
      expect(tokens.map((token) => decodeJwt(token).aud)).toEqual([BILLING, CONTACTS, BILLING]);
      expect(await auth.isActive(tokens[0], 'billing')).toBe(true);
    }
    expect((await send(HOME)).status).toBe(200);
  });
});

describe('the gate as a reverse proxy', () => {
  async function startBoth() {
    const upstream = createServer((req, res) => {
      if (req.url === '/events') return void res.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
      if (req.url === '/cached') return void res.writeHead(200, CACHEABLE).end();
      if (req.url === '/echo') return void req.pipe(res);
      if (req.url === '/broken') return void res.write('part', () => req.socket.destroy());
      res.end(JSON.stringify({ url: req.url, ...req.headers }));
    }).listen(0, '127.0.0.1');
    const sockets = new WebSocketServer({ server: upstream }).on('connection', (socket) =>
      socket.on('message', (data) => socket.send(data)),
    );
    await once(upstream, 'listening');
    const port = await freePort();
    const url = `http://127.0.0.1:${port}`;
    await addClient(url, '_gate');
    const config = readGateConfig({
      KEYTURN_ISSUER: auth.issuer,
      GATE_PORT: String(port),
      GATE_URL: url,
      GATE_AUDIENCE: CONTACTS,
      GATE_API_NAME: 'contacts',
      GATE_API_SECRET: secretOf('contacts'),
      GATE_UPSTREAM: `http://127.0.0.1:${upstream.address().port}`,
      GATE_CLIENT_ID: 'site',
      GATE_CLIENT_SECRET: secretOf('site'),
      GATE_COOKIE_SECRETS: COOKIE_SECRET,
      GATE_TRUSTED_PROXIES: '192.0.2.1',
      GATE_API_KEYS: 'true',
      GATE_BASIC: 'true',
    });
    const { rules } = rulesDocument.parse({
      rules: [
        { path: '/hooks/*', allow: 'unchecked' },
        { path: '/*', scopes: ['contacts:read'] },
      ],
    });
    const log = [];
    const gate = await startGate(config, rules, { write: (line) => log.push(line) });
    const stopUpstream = () => upstream.close().closeAllConnections();
    onTestFinished(() => gate.close().then(stopUpstream));

    const token = await newToken();
    const bearer = { authorization: `Bearer ${token}` };
    const responseTo = async (path, headers = bearer) =>
      (await once(request(url, { path, headers }).end(), 'response'))[0];
    const seenAt = async (...details) => JSON.parse(await text(await responseTo(...details)));
    async function open(headers) {
      const socket = new WebSocket(url.replace('http', 'ws'), { headers });
      await once(socket, 'open');
      return socket;
    }
    return { url, token, bearer, log, sockets, responseTo, seenAt, open, stopUpstream };
  }

  /** `fetch` would send its own Sec-Fetch-Mode. */
  async function withoutFetch({ url, headers }) {
    const [response] = await once(request(url, { headers: Object.fromEntries(headers) }).end(), 'response');
    const lines = Object.entries(response.resume().headersDistinct).flatMap(([name, values]) =>
      values.map((value) => [name, value]),
    );
    return new Response(null, { status: response.statusCode, headers: lines });
  }

  async function echoes(socket) {
    socket.send('ping');
    expect(String((await once(socket, 'message'))[0])).toBe('ping');
  }

  test('passes the path as it came, and no credential or forged forwarding header', async () => {
    const { bearer, seenAt } = await startBoth();
    const forged = { 'x-forwarded-for': '10.0.0.1', X_Forwarded_Host: 'evil.example', forwarded: 'for=10.0.0.1' };
    const seen = await seenAt('/a%2Fb/{c}?d="e"', { ...bearer, ...forged, connection: 'Upgrade', upgrade: 'h2c' });
    expect(seen).toMatchObject({
      url: '/a%2Fb/{c}?d="e"',
      'x-forwarded-for': '127.0.0.1',
      'x-principal-subject': 'reports',
    });
    expect(JSON.stringify(seen)).not.toMatch(/eyJ|10\.0\.0\.1|evil|h2c/);
    expect(await seenAt('/hooks/a', { authorization: 'Token own' })).toMatchObject({ authorization: 'Token own' });
    expect(await seenAt('/a', { ...bearer, connection: 'X-Principal-Subject' })).toMatchObject({
      error: 'invalid_request',
    });
    expect(await seenAt('/_gate/readyz')).toEqual({ status: 'ready' });
  });

  test.each([
    ['POST', 'h2c'],
    ['GET', 'websocket'],
  ])('passes a %s with a body and Upgrade: %s on as an ordinary request', async (method, upgrade) => {
    const { url, bearer } = await startBoth();
    const headers = { ...bearer, connection: 'Upgrade', upgrade, 'content-length': '4' };
    for (const body of ['once', 'more']) {
      const [response] = await once(request(`${url}/echo`, { method, headers }).end(body), 'response');
      expect(await text(response)).toBe(body);
    }
  });

  test('lets a request finish whose token expires just after it began', async () => {
    const { url, bearer } = await startBoth();
    await moveClock(55_000);
    const sending = request(`${url}/echo`, { method: 'POST', headers: bearer });
    sending.write('first');
    const [response] = await once(sending, 'response');
    await moveClock(15_000);
    await pause(300);
    sending.end(', last');
    expect(await text(response)).toBe('first, last');
  });

  test('streams both ways at once', async () => {
    const { url, bearer } = await startBoth();
    const sending = request(`${url}/echo`, { method: 'POST', headers: bearer });
    sending.write('first');
    const [response] = await once(sending, 'response');
    expect(String((await once(response, 'data'))[0])).toBe('first');
    sending.end();
  });

  test('passes on a failure of the upstream, and logs it', async () => {
    const { responseTo, stopUpstream, log } = await startBoth();
    await expect(text(await responseTo('/broken'))).rejects.toThrow('aborted');
    stopUpstream();
    expect((await responseTo('/')).statusCode).toBe(502);
    expect(log.join()).toContain('The upstream failed');
  });

  test('cuts the WebSocket and the stream of a revoked token at both ends, and no others', async () => {
    const { token, bearer, responseTo, open, sockets } = await startBoth();
    await expect(open({})).rejects.toThrow('401');
    const [socket, other] = [await open(bearer), await open({ authorization: `Bearer ${await newToken()}` })];
    const ends = Promise.all([once(socket, 'close'), text(await responseTo('/events')).catch(String)]);
    await echoes(socket);
    await revoke(token);
    expect((await ends)[1]).toContain('aborted');
    await expect.poll(() => sockets.clients.size).toBe(1);
    await echoes(other);
  });

  test.each(['an API key', 'a password'])(
    'keeps a stream opened with %s through expiries, while that holds',
    async (kind) => {
      const { open } = await startBoth();
      const user = await newUser();
      const fields = { api: 'contacts', user, scope: 'contacts:read' };
      const { generated } = await auth.settled(apiKeys.create(auth.installation, TESTER, fields));
      const socket = await open(
        kind === 'a password' ? { authorization: basic(user, PASSWORD) } : { 'x-api-key': generated.key },
      );
      for (let round = 0; round < 3; round++) {
        await outliveToken();
        await pause(500);
        expect(socket.readyState).toBe(WebSocket.OPEN);
        await echoes(socket);
      }
      await Promise.all([once(socket, 'close'), change(user, { disabled: true })]);
    },
  );

  test("lets no cache keep a reply that carries a browser's new cookie", async () => {
    const { url } = await startBoth();
    const { send } = await signIn(withoutFetch, `${url}/`, await newUser());
    const caching = async () => {
      const { headers } = await send(`${url}/cached`);
      return [headers.get('cache-control'), headers.get('cdn-cache-control'), headers.getSetCookie().length];
    };
    expect(await caching()).toEqual(['public, max-age=3600', 'max-age=3600', 1]);
    await outliveToken();
    expect(await caching()).toEqual(['no-store', null, 2]);
  });

  test("keeps a browser's WebSocket through any number of expiries, while the sign-in holds", async () => {
    const { url, bearer, open } = await startBoth();
    const username = await newUser();
    const { send, cookie } = await signIn(withoutFetch, `${url}/`, username);
    await expect(open({ cookie: cookie(), origin: 'https://other.example' })).rejects.toThrow('403');
    const [socket, ofToken] = [await open({ cookie: cookie(), origin: url }), await open(bearer)];
    const refreshes = async () =>
      (
        await auth.installation.db.query(
          'select max(generation) as n from grants where user_id = (select id from users where username_key = $1)',
          [username],
        )
      )[0].n;
    for (let round = 1; round <= 5; round++) {
      await outliveToken();
      await expect.poll(refreshes).toBe(round);
      await pause(50);
      await echoes(socket);
    }
    expect(ofToken.readyState).toBe(WebSocket.CLOSED);
    // The cookie has missed all five, and is not taken for a stolen one.
    expect((await send(`${url}/`)).status).toBe(200);
    await Promise.all([once(socket, 'close'), change(username, { disabled: true })]);
  });
});
