import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { createTestIssuer } from '@keyturn/resource-server/testing';
import { CompactEncrypt, exportPKCS8, generateKeyPair } from 'jose';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { readGateConfig } from '../../src/gate/config.js';
import { rulesDocument } from '../../src/gate/rules.js';
import { startGate } from '../../src/gate/server.js';

const issuer = await createTestIssuer();
afterAll(() => issuer.close());

const { rules } = rulesDocument.parse({
  rules: [
    { path: '/open', methods: ['GET', 'OPTIONS'], allow: 'anyone' },
    { path: '/admin/*', roles: ['Administrator'] },
    { path: '/*', methods: ['GET', 'OPTIONS'], scopes: ['read'] },
  ],
});
const ENV = { GATE_PORT: '0', KEYTURN_ISSUER: issuer.url, GATE_AUDIENCE: issuer.audience };
const as = async (user: object) => ({ authorization: `Bearer ${await issuer.mint(user)}` });
const reader = await as({ scopes: ['read'] });

async function gateWith(env = {}, given = rules) {
  const log: string[] = [];
  const gate = await startGate(readGateConfig({ ...ENV, ...env }), given, { write: (line) => log.push(line) });
  onTestFinished(() => gate.close());
  async function send(path: string, headers = {}) {
    const [response] = await once(request(gate.url + path, { headers }).end(), 'response');
    return { status: response.statusCode, headers: response.headers, body: await text(response) };
  }
  const ask = (line: string, headers = {}) => {
    const [method, uri] = line.split(' ');
    return send('/check', { 'x-forwarded-method': method, 'x-forwarded-uri': uri, ...headers });
  };
  return { log, send, ask, status: async (line: string, headers = {}) => (await ask(line, headers)).status };
}

test('a request passes only if a rule lists it and its caller meets that rule', async () => {
  const { status, log } = await gateWith();
  const admin = await as({ roles: ['Administrator'] });
  expect(await status('GET /things?q=private/../x', reader)).toBe(200);
  expect(await status('HEAD /things', reader)).toBe(200);
  expect(await status('GET /things')).toBe(401);
  expect(await status('GET /open', { authorization: 'Bearer x' })).toBe(401);
  expect(await status('GET /things', admin)).toBe(403);
  expect(await status('DELETE /things', reader)).toBe(403);
  expect(await status('DELETE /admin/x', admin)).toBe(200);
  expect(await status('delete /admin/x', admin)).toBe(403);
  expect(await status('GET /Admin/x', reader)).toBe(403);
  expect(await status('GET /Admin/x', await as({ scopes: ['read'], roles: ['Administrator'] }))).toBe(200);
  expect(log.join()).not.toMatch(/private|eyJ/);
});

test('every identity header is always set, and holds only plain ASCII', async () => {
  const { ask } = await gateWith();
  const identity = ({ headers }) =>
    Object.entries(headers).flatMap(([name, value]) => (/^x-pr/.test(name) ? [value] : []));
  expect(identity(await ask('GET /open'))).toEqual(['anonymous', ...Array(8).fill('')]);
  const claims = { email: 'z+1@example.com', email_verified: true, groups: ['a,b', 'c'], preferred_username: 'zoë' };
  const unverified = await as({ claims: { ...claims, email_verified: false } });
  expect((await ask('GET /open', unverified)).headers['x-principal-email']).toBe('');
  const user = {
    subject: 'u 1',
    name: 'Zoë\r\nX: \ud800',
    scopes: ['a:b', 'c'],
    roles: ['A,Administrator', '100%'],
    claims,
  };
  expect(identity(await ask('GET /open', await as(user)))).toEqual(
    'user u%201 Zo%C3%AB%0D%0AX:%20%EF%BF%BD test-client a:b,c A%2CAdministrator,100%25 z%2B1@example.com a%2Cb,c zo%C3%AB'.split(
      ' ',
    ),
  );
});

test('a caller cannot bring identity headers, or another method or path for the upstream', async () => {
  const { status } = await gateWith();
  expect(await status('GET /open?payment_method=card', { 'X-Request-Id': 'x' })).toBe(200);
  for (const name of [
    'X-Principal-Roles',
    'X_Principal_Roles',
    'x.principal-name',
    'X-HTTP-Method-Override',
    'X_Original_URL',
  ]) {
    expect(await status('GET /open', { [name]: 'x' }), name).toBe(403);
  }
  for (const query of ['_method=DELETE', 'a=1&%5Fmethod=PUT', 'a=1;.method=PUT']) {
    expect(await status(`GET /open?${query}`), query).toBe(403);
  }
  const padding = Object.fromEntries(Array.from({ length: 2500 }, (_, index) => [`h${index}`, '1']));
  expect(await status('GET /open', { ...padding, X_Principal_Roles: 'x' })).toBe(403);
});

test('a question that is unclear, or not from a trusted proxy, gets no yes', async () => {
  const { send, status } = await gateWith();
  expect((await send('/check', { 'x-original-uri': '/open', 'x-original-method': 'GET' })).status).toBe(500);
  expect(await status('GET /open', { 'x-forwarded-uri': ['/open', '/admin/x'] })).toBe(500);
  expect((await send('/healthz')).status).toBe(200);
  expect((await send('/healthz', { 'x-forwarded-uri': '/healthz' })).status).toBe(404);
  expect(await (await gateWith({ GATE_TRUSTED_PROXIES: '192.0.2.1' })).status('GET /open')).toBe(500);
});

test('neither a preflight nor a request for metadata passes without a rule that allows it', async () => {
  const { send, status } = await gateWith({ GATE_URL: 'https://api.test' });
  const preflight = { origin: 'https://app.example', 'access-control-request-method': 'GET' };
  expect(await status('OPTIONS /open', preflight)).toBe(200);
  expect(await status('OPTIONS /things', preflight)).toBe(401);
  const metadata = '/.well-known/oauth-protected-resource';
  expect(await status(`GET ${metadata}`)).toBe(403);
  expect(JSON.parse((await send(metadata)).body)).toMatchObject({
    resource: issuer.audience,
    scopes_supported: ['read'],
  });
});

test('a token that reached the proxy in clear is refused, unless the operator allows it', async () => {
  const { status } = await gateWith();
  const from = (address: string, scheme: string) => ({ 'x-forwarded-for': address, 'x-forwarded-proto': scheme });
  const exposed = { ...reader, ...from('203.0.113.9', 'http') };
  expect(await status('GET /things', { ...reader, ...from('203.0.113.9', 'https') })).toBe(200);
  expect(await status('GET /things', { ...reader, ...from('127.0.0.1', 'http') })).toBe(200);
  expect(await status('GET /open', from('203.0.113.9', 'http'))).toBe(200);
  expect(await status('GET /things', exposed)).toBe(403);
  expect(await status('GET /things', { ...reader, ...from('127.0.0.1, 203.0.113.9', 'http') })).toBe(403);
  expect(await status('GET /things', { ...reader, 'x-forwarded-proto': 'http' })).toBe(403);
  expect(await (await gateWith({ GATE_ALLOW_PLAIN_HTTP: 'true' })).status('GET /things', exposed)).toBe(200);
});

test('an encrypted token is opened with either of two keys', async () => {
  const pairs = await Promise.all([1, 2].map(() => generateKeyPair('ECDH-ES', { extractable: true })));
  const pems = await Promise.all(pairs.map(({ privateKey }) => exportPKCS8(privateKey)));
  const { status } = await gateWith({ GATE_DECRYPTION_KEYS: pems.join('\n'), GATE_REQUIRE_ENCRYPTION: 'true' });
  for (const { publicKey } of pairs) {
    const token = await new CompactEncrypt(Buffer.from(await issuer.mint({ scopes: ['read'] })))
      .setProtectedHeader({ alg: 'ECDH-ES', enc: 'A256GCM' })
      .encrypt(publicKey);
    expect(await status('GET /things', { authorization: `Bearer ${token}` })).toBe(200);
  }
  expect(await status('GET /things', reader)).toBe(401);
});

test.each([
  ['GATE_AUDIENCE', ''],
  ['GATE_API_KEYS', 'true'],
  ['GATE_BASIC', 'true'],
  ['GATE_API_SECRET', 'without a name'],
  ['GATE_TRUSTED_PROXIES', 'nginx'],
  ['GATE_TRUSTED_PROXIES', '10.0.0.0/255.0.0.0'],
  ['GATE_CLIENT_CERTIFICATE_HEADER', 'Client Cert'],
  ['GATE_DECRYPTION_KEYS', 'key.pem'],
  ['GATE_REQUIRE_ENCRYPTION', 'true'],
])('%s=%s stops the start, by name', async (name, value) => {
  await expect(gateWith({ [name]: value })).rejects.toMatchObject({
    name: 'OperatorError',
    message: expect.stringContaining(name),
  });
});

test("with GATE_PROXY, only that proxy's headers count", async () => {
  const decoy = { 'x-forwarded-method': 'GET', 'x-forwarded-uri': '/open' };
  const ingress = await gateWith({ GATE_PROXY: 'ingress-nginx' });
  const viaIngress = async (url, more = {}) =>
    (
      await ingress.send('/check', {
        ...decoy,
        'x-original-method': 'GET',
        'x-original-url': url,
        'x-forwarded-for': '203.0.113.9',
        ...more,
      })
    ).status;
  expect(await viaIngress('https://api.test/things?a=1', reader)).toBe(200);
  expect(await viaIngress('http://api.test/things', reader)).toBe(403);
  expect(await viaIngress('https://api.test/things')).toBe(401);
  expect(await viaIngress('https://api.test/open/../admin/x')).toBe(403);
  expect(await ingress.status('GET /open')).toBe(500);

  const { send } = await gateWith({ GATE_PROXY: 'envoy' });
  expect((await send('/check/open?a=1')).status).toBe(200);
  expect((await send('/check/things', decoy)).status).toBe(401);
  expect((await send('/check/healthz')).status).toBe(401);
  expect((await send('/check', decoy)).status).toBe(404);
});

test('a rule for a host holds under every spelling of it, and no other host gets round it', async () => {
  const given = [
    { host: 'Admin.Test', path: '/*', roles: ['Administrator'] },
    { host: 'www.test', path: '/admin/*', roles: ['Administrator'] },
    { path: '/*', allow: 'anyone' },
  ];
  const { status } = await gateWith({}, rulesDocument.parse({ rules: given }).rules);
  const at = (host) => status('GET /x', host && { 'x-forwarded-host': host });
  expect(await at('www.test')).toBe(200);
  for (const host of ['admin.test', 'ADMIN.test.', 'admin.test:8443']) expect(await at(host), host).toBe(401);
  for (const host of [undefined, 'other.test', 'www.test, admin.test', ['www.test', 'admin.test']])
    expect(await at(host)).toBe(403);
});

test('a path with several readings passes where one rule takes them all', async () => {
  const { status } = await gateWith();
  for (const path of ['/projects/team%2Fapp', '/files/C%23.txt', '/files/a;b', '/a/b//c', '/a/100%2525'])
    expect([await status(`GET ${path}`, reader), await status(`GET ${path}`)], path).toEqual([200, 401]);
  for (const path of ['/admin%2Fx', '//admin/x', '/a/%2e%2e%2fadmin/x', '/a/b%252f..%252f..%252fadmin/x', '/a/b%00'])
    expect(await status(`GET ${path}`, reader), path).toBe(403);
});

test.each([
  [{ GATE_CLIENT_ID: 'gate' }, 'also needs GATE_URL and GATE_COOKIE_SECRETS'],
  [{ GATE_COOKIE_SECRETS: 'short' }, 'Each of GATE_COOKIE_SECRETS needs 32'],
  [{ GATE_UPSTREAM: '127.0.0.1:8080' }, 'GATE_UPSTREAM must be an http or https URL'],
  [{ GATE_UPSTREAM: 'http://127.0.0.1:8080', GATE_PROXY: 'nginx' }, 'leave it out'],
])('%j stops the start', (env, message) => {
  expect(() => readGateConfig({ ...ENV, ...env })).toThrow(message);
});
