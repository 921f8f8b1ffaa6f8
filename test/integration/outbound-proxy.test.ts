// The hosts under `agent.example` can be reached only through the proxy, which sends every tunnel to loopback.

import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fetchJson } from '../../packages/auth-server/src/platform/outbound/fetch.js';
import { AuthServer, SETUP } from '../support/auth-server.js';
import { PUBLIC_ADDRESS, startDocumentHost } from '../support/document-host.js';
import { freePort, repository } from '../support/processes.js';
import { documentServer, newKey, secondsAt } from '../support/proofs.js';
import { keyturnOf, serveFrom } from '../support/released.js';
import { BROWSER_SETUP, codeRequest, Visitor, WEB } from '../support/visitor.js';

const HOST = 'https://agent.example';

/** For the user `hangs`, it never answers. */
async function startProxy(port: number) {
  const tunnels: string[] = [];
  const hanging = new Set();
  const server = createServer().on('connect', ({ url, headers }, socket) => {
    socket.on('error', () => {});
    if (headers['proxy-authorization'] === `Basic ${btoa('hangs:')}`)
      return hanging.add(socket.resume().on('end', () => hanging.delete(socket.destroy())));
    if (headers['proxy-authorization'] !== `Basic ${btoa('user:p@ss')}`) return socket.end('HTTP/1.1 407 No\r\n\r\n');
    tunnels.push(url);
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(connect(port, '127.0.0.1').on('error', () => socket.destroy())).pipe(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { tunnels, hanging, url: `http://user:p%40ss@127.0.0.1:${server.address().port}` };
}

const unused = await freePort();
const NO_OTHER_PROXY = { https_proxy: '', no_proxy: '', NO_PROXY: '' };

/** The built server, since only a new process can be given a CA. */
async function serveBehindProxy(setup: object) {
  const host = await startDocumentHost();
  const proxy = await startProxy(host.port);
  const prepared = await AuthServer.forTest({ setup, env: { KEYTURN_ISSUER: `http://127.0.0.1:${await freePort()}` } });
  const env = { ...prepared.env, ...NO_OTHER_PROXY, HTTPS_PROXY: proxy.url, NODE_EXTRA_CA_CERTS: host.caFile };
  const auth = await serveFrom(repository, env, Number(new URL(prepared.issuer).port));
  return { host, proxy, prepared, auth, env };
}

test('a user signs in at an outside provider, and doctor reaches it', async () => {
  const provider = {
    name: 'partner',
    type: 'oidc',
    issuer: HOST,
    client_id: 'keyturn',
    client_secret: 'secret',
    allow: 'everyone',
  };
  const { host, proxy, prepared, auth, env } = await serveBehindProxy({ providers: [provider] });
  const key = await newKey('RS256');
  host.documents['/keys'] = { keys: [key.jwk] };
  host.documents['/.well-known/openid-configuration'] = {
    issuer: HOST,
    authorization_endpoint: `${HOST}/authorize`,
    token_endpoint: `${HOST}/token`,
    jwks_uri: `${HOST}/keys`,
  };

  const visitor = new Visitor(auth);
  const { searchParams: asked } = (await (await visitor.open('/sign-in')).press('Continue with partner')).url;
  const now = secondsAt(prepared);
  const claims = { iss: HOST, aud: 'keyturn', sub: 'guest', nonce: asked.get('nonce'), iat: now, exp: now + 60 };
  host.documents['/token'] = { access_token: 'a', id_token: await key.sign(claims) };
  const back = await visitor.open(`${asked.get('redirect_uri')}?code=c&state=${asked.get('state')}`);
  expect(back.heading).toBe('Your account');
  expect(new Set(proxy.tunnels)).toEqual(new Set(['agent.example:443']));

  host.requests.length = 0;
  await keyturnOf(repository, ['doctor'], env);
  expect(host.requests.map(({ url }) => url)).toContain('/keys');
});

test("clients' keys and back-channel logout go through it, and loopback does not", async () => {
  const [key, local] = [await newKey(), await documentServer()];
  const signer = (client_id: string, jwks_uri: string) => ({
    client_id,
    jwks_uri,
    token_endpoint_auth_method: 'private_key_jwt',
    grant_types: ['client_credentials'],
    scope: 'contacts:read',
  });
  const web = { ...WEB, backchannel_logout_uri: `${HOST}/logout` };
  const clients = [signer('far', `${HOST}/keys`), signer('near', `${local.url}/keys`), web];
  const { host, proxy, prepared, auth, env } = await serveBehindProxy({ ...BROWSER_SETUP, clients });
  for (const { documents } of [host, local]) documents['/keys'] = { keys: [key.jwk] };
  const statusOf = async (client: string) =>
    (await auth.post('/token', { grant_type: 'client_credentials', ...(await key.assertion(prepared, client)) }))
      .status;

  expect([await statusOf('near'), proxy.tunnels]).toEqual([200, []]);
  expect([await statusOf('far'), proxy.tunnels]).toEqual([200, ['agent.example:443']]);

  await prepared.server.close();
  const told = new Promise((resolve) => {
    host.documents['/logout'] = (response) => resolve(text(response.req).finally(() => response.end()));
  });
  await new Visitor(auth).tokens('editor', { scope: 'openid' });
  await keyturnOf(repository, ['users', 'sign-out', 'editor'], env);
  expect(await told).toMatch(/^logout_token=/);
});

/** In this process, whose DNS is made up. */
async function askForDocument(settings: object, addresses: string[]) {
  const host = await startDocumentHost();
  const proxy = await startProxy(host.port);
  for (const [name, value] of Object.entries({ ...NO_OTHER_PROXY, HTTPS_PROXY: proxy.url, ...settings }))
    vi.stubEnv(name, typeof value === 'function' ? value(proxy.url) : value);
  onTestFinished(() => void vi.unstubAllEnvs());
  const env = { KEYTURN_CLIENT_METADATA_HOSTS: '*', KEYTURN_REGISTRATION_SCOPE: 'contacts:read' };
  const auth = await AuthServer.forTest({ setup: SETUP, env });
  const [client_id, redirect_uri] = [`${HOST}/client.json`, `${HOST}/back`];
  host.addresses['agent.example'] = addresses;
  host.documents['/client.json'] = { client_id, client_name: 'Agent', redirect_uris: [redirect_uri] };
  const { heading, status } = await new Visitor(auth).open(
    codeRequest(auth, { client_id, redirect_uri, scope: 'contacts:read' }).path,
  );
  const named = host.requests.map(({ headers, socket }) => [headers.host, socket.servername]);
  const audit = async () => JSON.stringify(await auth.installation.db.read('select details from audit_events'));
  return {
    status,
    audit,
    hanging: proxy.hanging,
    isAccepted: heading === 'Sign in',
    tunnels: proxy.tunnels,
    dialled: host.dialled,
    named,
  };
}

test.each([
  ['an IPv4 address', {}, ['10.0.0.1', PUBLIC_ADDRESS], `${PUBLIC_ADDRESS}:443`],
  ['an IPv6 address', {}, ['2600::1'], '[2600::1]:443'],
  ['a setting without a scheme', { HTTPS_PROXY: (url) => url.slice(7) }, [PUBLIC_ADDRESS], `${PUBLIC_ADDRESS}:443`],
])(
  "for a stranger's document the proxy is asked for the address that was checked: %s",
  async (_, settings, addresses, tunnel) => {
    expect(await askForDocument(settings, addresses)).toMatchObject({
      isAccepted: true,
      tunnels: [tunnel],
      dialled: [],
      named: [['agent.example', 'agent.example']],
    });
  },
);

test.each([[['127.0.0.1']], [['10.0.0.1', 'fd00::1']], [[]]])(
  'the proxy is not asked for a host at %j',
  async (addresses) => {
    expect(await askForDocument({}, addresses)).toMatchObject({ isAccepted: false, tunnels: [], dialled: [] });
  },
);

test.each(['agent.example', 'other.example, .example', '*'])('NO_PROXY=%s goes round it', async (NO_PROXY) => {
  expect(await askForDocument({ NO_PROXY }, [PUBLIC_ADDRESS])).toMatchObject({
    isAccepted: true,
    tunnels: [],
    dialled: [PUBLIC_ADDRESS],
  });
});

test.each([
  ['refuses', 'user:wrong', 'the proxy answered 407'],
  ['hangs', 'hangs', 'no complete answer within 5 seconds'],
])('a proxy that %s makes a document unreachable, not invalid', async (_, user, reason) => {
  const HTTPS_PROXY = (url) => url.replace('user:p%40ss', user);
  const { status, audit, hanging } = await askForDocument({ HTTPS_PROXY }, [PUBLIC_ADDRESS]);
  expect(status).toBe(503);
  await expect.poll(audit).toContain(reason);
  await expect.poll(() => hanging.size).toBe(0);
});

test('a user name without a password is sent too', async () => {
  const proxy = await startProxy(await freePort());
  for (const [name, value] of Object.entries(NO_OTHER_PROXY)) vi.stubEnv(name, value);
  vi.stubEnv('HTTPS_PROXY', proxy.url.replace('user:p%40ss', 'hangs'));
  onTestFinished(() => void vi.unstubAllEnvs());
  const asked = fetchJson(HOST).catch(() => {});
  await expect.poll(() => proxy.hanging.size, { timeout: 4000 }).toBe(1);
  for (const socket of proxy.hanging) socket.end('HTTP/1.1 403 No\r\n\r\n');
  await asked;
});

test.each(['socks5://user:hunter2@127.0.0.1:1', 'http://user:hunter2%@127.0.0.1:1'])(
  '%s stops the start, and its password is not shown',
  async (HTTPS_PROXY) => {
    const auth = await AuthServer.forTest();
    const { code, stderr } = await auth.cli(['serve'], { env: { ...NO_OTHER_PROXY, HTTPS_PROXY, KEYTURN_PORT: '0' } });
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('HTTPS_PROXY must') });
    expect(stderr).not.toContain('hunter2');
  },
);

test.each([
  ['refuses the password', (url) => url.replace('p%40ss', 'wrong'), /through HTTPS_PROXY: .*407/],
  ['is down', (url) => url.replace(/\d+$/, unused), /through HTTPS_PROXY: .*ECONNREFUSED/],
  ['never answers', (url) => url.replace('user:p%40ss', 'hangs'), /through HTTPS_PROXY: .*timeout/i],
  ['is of another kind', (url) => url.replace('http', 'socks5'), /settings.*HTTPS_PROXY must/],
])(
  'doctor names a proxy that %s, and ends',
  async (_, change, message) => {
    const provider = {
      name: 'partner',
      type: 'oidc',
      issuer: HOST,
      client_id: 'a',
      client_secret: 'b',
      allow: 'everyone',
    };
    const auth = await AuthServer.forTest({ setup: { providers: [provider] } });
    const HTTPS_PROXY = change((await startProxy(await freePort())).url);
    const { code, stdout } = await auth.cli(['doctor'], { env: { ...NO_OTHER_PROXY, HTTPS_PROXY } });
    expect({ code, stdout }).toEqual({ code: 1, stdout: expect.stringMatching(message) });
  },
  60_000,
);
