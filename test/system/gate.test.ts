import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { get } from 'node:https';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { createTestIssuer } from '@keyturn/resource-server/testing';
import * as oauth from 'oauth4webapi';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { apiKeys, revokeApiKey } from '../../packages/auth-server/src/operations/entries/api-keys.js';
import { Wire } from '../../packages/resource-server/test/support/wire.js';
import { AuthServer, basic, CONTACTS, PASSWORD, SETUP, secretOf, TESTER } from '../support/auth-server.js';
import { Certificates, derOf } from '../support/certificates.js';
import { type CurlOptions, curl } from '../support/curl.js';
import { startRecipeProxy } from '../support/gate-recipes.js';
import { blocksOf, nginxServerOf } from '../support/manual.js';
import { startNginx } from '../support/nginx.js';
import { environment, freePort, Process, repository } from '../support/processes.js';

const GROUPS = Array.from({ length: 150 }, (_, index) => `Département des achats, équipe ${index}`);
const NAME = 'Zoë 山田';

const certificates = new Certificates();
const { folder } = certificates;
const reached: string[] = [];
const upstream = createServer({ maxHeaderSize: 65_536 }, ({ url = '', headers }, response) => {
  reached.push(url);
  if (url === '/hooks/events') return void response.writeHead(200, { 'x-long': 'a'.repeat(6000) }).write('data: 1\n\n');
  response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(headers));
});

let auth: AuthServer;
beforeAll(async () => {
  const users = [
    ...SETUP.users,
    { username: 'guessed', password: PASSWORD },
    { username: 'member', name: NAME, password: PASSWORD, roles: GROUPS },
  ];
  const apis = [{ ...SETUP.apis[0], allow_basic: true }, SETUP.apis[1]];
  auth = await AuthServer.start({ setup: { ...SETUP, apis, users } });
  await once(upstream.listen(0, '127.0.0.1'), 'listening');
  writeFileSync(
    join(folder, 'rules.yaml'),
    `${blocksOf('apis/gate.md', 'yaml')[0]}  - { path: /hooks/*, allow: unchecked }\n`,
  );
});
afterAll(async () => {
  upstream.close().closeAllConnections();
  await auth.close();
  certificates.close();
});

function gateProcess(env: object) {
  const args = [`${repository}/bin/keyturn-resource-server.js`, 'gate', 'rules.yaml'];
  return new Process(process.execPath, args, { cwd: folder, env: environment({ GATE_AUDIENCE: CONTACTS, ...env }) });
}

describe.each(['nginx', 'caddy', 'traefik'])('behind %s, set up as the manual says', (name) => {
  let gate: Process;
  let proxy: { certificateFile?: string; close(): Promise<unknown> };
  let url: string;
  let gatePort: number;

  beforeAll(async () => {
    const port = await freePort();
    gatePort = await freePort();
    url = `https://127.0.0.1:${port}`;
    gate = gateProcess({
      KEYTURN_ISSUER: auth.issuer,
      GATE_PORT: String(gatePort),
      GATE_URL: url,
      GATE_PROXY: name,
      GATE_API_NAME: 'contacts',
      GATE_API_SECRET: secretOf('contacts'),
      GATE_API_KEYS: 'true',
      GATE_BASIC: 'true',
    });
    await gate.printed(/"guard":"ready"/);
    const ports = { 4002: gatePort, 8080: (upstream.address() as AddressInfo).port };
    proxy = await startRecipeProxy(name, 'apis/forward-auth.md', port, ports, { certificates, hosts: ['127.0.0.1'] });
  });
  afterAll(async () => {
    await gate.kill('SIGTERM');
    await proxy?.close();
  });

  const call = (path: string, headers = {}, options: CurlOptions = {}) =>
    curl(url + path, { ca: proxy.certificateFile ?? certificates.ca.certFile, headers, ...options });
  const as = async (user: string) => ({ authorization: `Bearer ${(await auth.signIn(user)).body.access_token}` });

  test('an allowed request goes upstream with its principal and without its credential', async () => {
    const { status, body } = await call('/api/contacts/7', await as('editor'), { method: 'PUT', form: { a: 'b' } });
    expect(status).toBe(200);
    expect(body).toMatchObject({ 'x-principal-kind': 'user', 'x-principal-roles': 'Editor', 'content-length': '3' });
    expect(body).not.toHaveProperty('authorization');
    // These rules have no `headers`.
    expect(body['remote-user'] ?? '').toBe('');
    const anonymous = (await call('/health')).body;
    expect([anonymous['x-principal-kind'], anonymous['x-principal-roles'] ?? '']).toEqual(['anonymous', '']);
  });

  test('no credential, a bad one and too little right each keep their status and challenge', async () => {
    const outcome = async (headers) => {
      const reply = await call('/api/contacts/7', headers, { method: 'DELETE' });
      return [
        reply.status,
        /^Bearer realm="[^"]+".*?(?:error="(\w+)"|$)/.exec(reply.headers.get('www-authenticate') ?? '')?.slice(1),
      ];
    };
    expect(await outcome({})).toEqual([401, [undefined]]);
    expect(await outcome({ authorization: 'Bearer x' })).toEqual([401, ['invalid_token']]);
    expect(await outcome(await as('reader'))).toEqual([403, ['insufficient_scope']]);
  });

  test('a user with 150 groups and a name outside ASCII arrives whole', async () => {
    const { body } = await call('/api/me', await as('member'));
    expect(decodeURIComponent(body['x-principal-name'])).toBe(NAME);
    expect(body['x-principal-roles'].split(',').map(decodeURIComponent).sort()).toEqual(GROUPS.toSorted());
  });

  test('no spelling of a path and no header takes a reader to the admin routes', async () => {
    const reader = await as('reader');
    expect((await call('/api/x', reader)).status).toBe(200);
    reached.length = 0;
    const paths = `/api/admin/x /api/ADMIN/x /api/%61dmin/x /api//admin/x /api/x/../admin/x /api/x/%2e%2e/admin/x
        /api/admin%2fx /api/%2561dmin/x /api/admin;a/x /api/admin\\x /api/admin /api/admin/ /unlisted`.split(/\s+/);
    for (const path of paths) expect((await call(path, reader)).status, path).toBe(403);
    for (const name of ['X-Forwarded-Uri', 'X-Original-URI']) {
      expect((await call('/api/admin/x', { ...reader, [name]: '/health' })).status, name).toBe(403);
    }
    const disguised = { ...reader, 'X-Forwarded-Method': 'GET' };
    expect((await call('/api/contacts/7', disguised, { method: 'DELETE' })).status).toBe(403);
    expect((await call('/health', { 'X-Principal-Roles': 'Administrator' })).status).toBe(403);
    expect(reached).toEqual([]);
    // nginx drops such a header; Caddy shows it to the gate.
    expect(JSON.stringify((await call('/health', { X_Principal_Roles: 'Forged' })).body)).not.toContain('Forged');
  });

  test('no header is dropped by naming it in Connection', async () => {
    const { status, body } = await call(
      '/api/x',
      { ...(await as('reader')), Connection: 'X-Principal-Subject' },
      { http1: true },
    );
    // nginx and Traefik send their own Connection.
    expect(name === 'caddy' ? status : Boolean(body['x-principal-subject'])).toBe(name !== 'caddy' || 403);
  });

  test.each(['h2c', 'h2c\r\nUpgrade: websocket'])('the app is offered no upgrade to %j', async (protocols) => {
    const socket = connect({ host: '127.0.0.1', port: Number(new URL(url).port), rejectUnauthorized: false });
    const forged = 'X-Forwarded-Prefix: /forged';
    socket.write(
      `GET /health HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: ${protocols}\r\n${forged}\r\n\r\n`,
    );
    const reply = await new Wire(socket).reply();
    socket.destroy();
    expect(reply.body).toContain('anonymous');
    expect(reply.body).not.toMatch(/h2c|forged/);
  });

  test('a stream with long headers arrives as it is sent', async () => {
    const [response] = await once(get(`${url}/hooks/events`, { rejectUnauthorized: false }), 'response');
    expect([response.statusCode, String((await once(response, 'data'))[0])]).toEqual([200, 'data: 1\n\n']);
    response.destroy();
  });

  test("an escaped slash passes below one rule, and an unchecked path keeps the app's own credentials", async () => {
    reached.length = 0;
    expect((await call('/api/projects/team%2Fapp', await as('reader'))).status).toBe(200);
    expect(reached).toEqual(['/api/projects/team%2Fapp']);
    const own = { authorization: 'Bearer of-the-app', 'x-api-key': 'its-key', cookie: 'a=1; b=2' };
    expect((await call('/hooks/push', own)).body).toMatchObject({ ...own, 'x-principal-kind': 'anonymous' });
  });

  test('an API key works until it is revoked', async () => {
    const fields = { api: 'contacts', user: 'reader', scope: 'contacts:read' };
    const { name, generated } = await auth.settled(apiKeys.create(auth.installation, TESTER, fields));
    const headers = { 'X-API-Key': generated?.key };
    expect((await call('/api/x', headers)).body).toMatchObject({ 'x-principal-name': 'reader' });
    await auth.change((change) => revokeApiKey(change, name));
    await expect.poll(async () => (await call('/api/x', headers)).status).toBe(401);
  });

  test('Basic works, and guessing is throttled', async () => {
    expect((await call('/api/x', { authorization: basic('reader', PASSWORD) })).status).toBe(200);
    let count = 0;
    const guess = () => call('/api/x', { authorization: basic('guessed', `wrong ${count++}`) });
    await expect.poll(async () => (await guess()).status).toBe(429);
    expect(Number((await guess()).headers.get('retry-after'))).toBeGreaterThan(0);
  });

  test('a DPoP proof is checked against the original method and URL', async () => {
    const DPoP = oauth.DPoP({}, await oauth.generateKeyPair('ES256'));
    const server = { issuer: auth.issuer, token_endpoint: `${auth.url}/token` };
    const options = { DPoP, [oauth.allowInsecureRequests]: true };
    const secret = oauth.ClientSecretBasic(secretOf('reports'));
    const reply = await oauth.clientCredentialsGrantRequest(server, { client_id: 'reports' }, secret, {}, options);
    const { access_token } = await reply.json();
    const sendTo = async (path: string) => {
      const viaCurl = async (_url, { headers }) => new Response(null, { status: (await call(path, headers)).status });
      const through = { DPoP, [oauth.customFetch]: viaCurl };
      return (
        await oauth.protectedResourceRequest(access_token, 'GET', new URL(`${url}/api/x`), undefined, null, through)
      ).status;
    };
    expect([await sendTo('/api/x'), await sendTo('/api/y')]).toEqual([200, 401]);
  });

  test('when the gate cannot tell, the caller gets 503 with Retry-After', async () => {
    const reader = await as('reader');
    expect((await gate.kill('SIGTERM')).code).toBe(0);
    const nowhere = `http://127.0.0.1:${await freePort()}`;
    gate = gateProcess({
      KEYTURN_ISSUER: auth.issuer,
      GATE_ISSUER_INTERNAL_URL: nowhere,
      GATE_PROXY: name,
      GATE_PORT: String(gatePort),
    });
    await gate.printed(/Listening/);
    const { status, headers } = await call('/api/x', reader);
    expect([status, headers.get('retry-after')]).toEqual([503, '2']);
  });
});

test('behind nginx a token that is bound to a certificate passes only with that certificate', async () => {
  const [own, other] = [certificates.client('/CN=own'), certificates.client('/CN=other')];
  const issuer = await createTestIssuer({ audience: CONTACTS });
  onTestFinished(issuer.close);
  const [port, gatePort] = [await freePort(), await freePort()];
  const gate = gateProcess({
    KEYTURN_ISSUER: issuer.url,
    GATE_PORT: String(gatePort),
    GATE_PROXY: 'nginx',
    GATE_CLIENT_CERTIFICATE_HEADER: 'Client-Cert',
  });
  onTestFinished(() => gate.kill('SIGTERM'));
  await gate.printed(/"guard":"ready"/);
  const server = nginxServerOf('apis/forward-auth.md', {
    4002: gatePort,
    8080: (upstream.address() as AddressInfo).port,
  });
  const forwarding = server.replace('internal;', '$& proxy_set_header Client-Cert $ssl_client_escaped_cert;');
  const proxy = await startNginx({ [port]: `ssl_verify_client optional_no_ca; ${forwarding}` });
  onTestFinished(proxy.close);

  const cnf = { 'x5t#S256': createHash('sha256').update(derOf(own)).digest('base64url') };
  const token = await issuer.mint({ scopes: ['contacts:read'], claims: { cnf } });
  const headers = { authorization: `Bearer ${token}`, 'Client-Cert': encodeURIComponent(own.cert) };
  const statusWith = async (certificate) =>
    (await curl(`https://127.0.0.1:${port}/api/x`, { ca: proxy.certificateFile, certificate, headers })).status;
  expect([await statusWith(own), await statusWith(other), await statusWith(undefined)]).toEqual([200, 401, 401]);
});
