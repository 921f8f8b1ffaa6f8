import { createHash } from 'node:crypto';
import { decodeJwt } from 'jose';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { readConfig } from '../../packages/auth-server/src/platform/settings/config.js';
import { readContactsConfig } from '../../packages/resource-server/src/contacts/config.js';
import { startContacts } from '../../packages/resource-server/src/contacts/server.js';
import { AuthServer, basic, PASSWORD, refusal, SETUP, secretOf } from '../support/auth-server.js';
import { type Certificate, Certificates, derOf, machine } from '../support/certificates.js';
import { type CurlOptions, curl } from '../support/curl.js';
import { createDatabase } from '../support/database.js';
import { blocksOf, nginxServerOf } from '../support/manual.js';
import { startNginx } from '../support/nginx.js';
import { environment, freePort, repository, run, start, temporaryFolder } from '../support/processes.js';

const certificates = new Certificates();
const ca = certificates.ca.certFile;
const server = certificates.server();
const payroll = certificates.client('/O=Example, Inc./CN=payroll');
const neighbour = certificates.client('/O=Example, Inc./CN=neighbour');
const [own, ownExpired] = [certificates.make('/CN=own'), certificates.make('/CN=own', { days: -1 })];
const DAY = 86_400_000;
const REMOTE = { 'X-Forwarded-For': '203.0.113.9' };

const SANS = [
  ['dns', 'a.example', 'DNS:A.example', 'DNS:*.example'],
  ['uri', 'spiffe://example/a', 'DNS:x.example,URI:spiffe://example/a', 'URI:spiffe://example/ab'],
  ['ip', '2001:db8:0::1', 'IP:2001:db8::1', 'IP:2001:db8::2'],
  ['email', 'a@example.com', 'email:a@example.com', 'email:b@example.com'],
];

const dn = { tls_client_auth_subject_dn: 'cn = Payroll, o="example,  inc."' };
const clients = [
  ...SETUP.clients,
  machine('payroll', 'tls_client_auth', dn),
  machine('unbound', 'tls_client_auth', { ...dn, tls_client_certificate_bound_access_tokens: false }),
  machine('own', 'self_signed_tls_client_auth', { jwks: own.cert + ownExpired.cert }),
  machine('kiosk', 'none', {
    grant_types: ['password', 'refresh_token'],
    scope: 'openid contacts:read',
    tls_client_certificate_bound_access_tokens: true,
  }),
  ...SANS.map(([kind, name]) => machine(kind, 'tls_client_auth', { [`tls_client_auth_san_${kind}`]: name })),
];

const tlsOf = (prefix: string) => ({
  [`${prefix}_TLS_CERT_FILE`]: server.certFile,
  [`${prefix}_TLS_KEY_FILE`]: server.keyFile,
});
const behindProxy = (prefix: string, proxies = 'loopback') => ({
  [`${prefix}_TRUSTED_PROXIES`]: proxies,
  [`${prefix}_CLIENT_CERTIFICATE_HEADER`]: 'Client-Cert',
});
const ENV = { ...tlsOf('KEYTURN'), KEYTURN_CLIENT_CERTIFICATES: 'true', KEYTURN_CLIENT_CA_FILE: ca };
const NO_TLS = { KEYTURN_TLS_CERT_FILE: '', KEYTURN_TLS_KEY_FILE: '', KEYTURN_CLIENT_CERTIFICATES: '' };

const boundTo = (certificate: Certificate) => ({
  'x5t#S256': createHash('sha256').update(derOf(certificate)).digest('base64url'),
});
const rfc9440 = (certificate: Certificate) => ({ 'Client-Cert': `:${derOf(certificate).toString('base64')}:` });

let auth: AuthServer;
beforeAll(async () => {
  auth = await AuthServer.start({ setup: { ...SETUP, clients }, env: ENV });
});
afterAll(async () => {
  await auth.close();
  certificates.close();
});

function token(client_id: string, options: CurlOptions = {}, base = auth.issuer) {
  const form = { client_id, grant_type: 'client_credentials', ...options.form };
  return curl(`${base}/token`, { ca, ...options, form });
}
const cnfOf = (reply) => decodeJwt(reply.body.access_token).cnf;
const metadataOf = async (base: string) => (await curl(`${base}/.well-known/openid-configuration`, { ca })).body;

async function nginxBefore(url: string) {
  const port = await freePort();
  const nginx = await startNginx({ [port]: nginxServerOf('operations/tls.md', { 4000: new URL(url).port }) });
  onTestFinished(() => nginx.close());
  return { url: `https://127.0.0.1:${port}`, ca: nginx.certificateFile };
}

describe('a certificate from an authority', () => {
  test('authenticates its client, whose token is bound to it and introspects so', async () => {
    const reply = await token('payroll', { certificate: payroll });
    expect(reply.body.token_type).toBe('Bearer');
    expect(cnfOf(reply)).toEqual(boundTo(payroll));
    const asked = { ca, headers: { authorization: basic('contacts') }, form: { token: reply.body.access_token } };
    expect((await curl(`${auth.issuer}/introspect`, asked)).body).toMatchObject({
      active: true,
      cnf: boundTo(payroll),
    });
    expect(cnfOf(await token('unbound', { certificate: payroll }))).toBeUndefined();
  });

  const subject = '/O=Example, Inc./CN=payroll';
  test.each([
    ['missing', () => undefined],
    ["another client's", () => neighbour],
    ['named in another order', () => certificates.client('/CN=payroll/O=Example, Inc.')],
    ['self-signed', () => certificates.make(subject)],
    ['for a server', () => certificates.client(subject, { extensions: ['extendedKeyUsage=serverAuth'] })],
    ['signed by another client', () => certificates.client(subject, { issuer: neighbour })],
    [
      'from a foreign authority of the same name',
      () => certificates.client(subject, { issuer: certificates.authority('/CN=Test Authority') }),
    ],
  ])('is refused when it is %s', async (_, make) => {
    const reply = await token('payroll', { certificate: make() });
    expect(reply).toMatchObject(refusal(401, 'invalid_client'));
    expect(reply.body.error_description).toContain('unknown or disabled');
  });

  test('is refused once expired, and its holder is told', async () => {
    const reply = await token('payroll', { certificate: certificates.client(subject, { days: -1 }) });
    expect(reply).toMatchObject(refusal(401, 'invalid_client'));
    expect(reply.body.error_description).toContain('expired');
  });

  test('is refused when its authority has expired', async () => {
    const certificate = certificates.client(subject, { days: 30 });
    const later = await AuthServer.forTest({ setup: { ...SETUP, clients }, env: ENV });
    expect((await token('payroll', { certificate }, later.issuer)).status).toBe(200);
    await later.advance(3 * DAY);
    expect(await token('payroll', { certificate }, later.issuer)).toMatchObject(refusal(401, 'invalid_client'));
  });

  test.each(SANS)('can name its client by %s', async (client, _, right, wrong) => {
    const named = (san: string) => certificates.client('/CN=a.example', { extensions: [`subjectAltName=${san}`] });
    expect((await token(client, { certificate: named(right) })).status).toBe(200);
    expect((await token(client, { certificate: named(wrong) })).status).toBe(401);
  });
});

test('a self-signed certificate authenticates only if it is registered and current', async () => {
  expect(cnfOf(await token('own', { certificate: own }))).toEqual(boundTo(own));
  for (const certificate of [undefined, certificates.make('/CN=own'), ownExpired, payroll]) {
    expect(await token('own', { certificate })).toMatchObject(refusal(401, 'invalid_client'));
  }
});

test("a public client's refresh token, and its access to userinfo, are bound to its certificate", async () => {
  const form = { grant_type: 'password', username: 'reader', password: PASSWORD, scope: 'openid contacts:read' };
  expect(await token('kiosk', { form })).toMatchObject(refusal(400, 'invalid_request'));
  const { body } = await token('kiosk', { form, certificate: own });

  const headers = { authorization: `Bearer ${body.access_token}` };
  const userinfo = async (certificate?) => (await curl(`${auth.issuer}/userinfo`, { ca, headers, certificate })).status;
  expect([await userinfo(own), await userinfo(payroll), await userinfo()]).toEqual([200, 401, 401]);

  const refresh = (certificate?: Certificate) =>
    token('kiosk', { certificate, form: { grant_type: 'refresh_token', refresh_token: body.refresh_token } });
  expect(await refresh(payroll)).toMatchObject(refusal(400, 'invalid_grant'));
  expect((await refresh()).status).toBe(400);
  expect(cnfOf(await refresh(own))).toEqual(boundTo(own));
});

test('with a port for certificates, only that port asks, and the metadata names it', async () => {
  expect(await metadataOf(auth.issuer)).not.toHaveProperty('mtls_endpoint_aliases');
  const replica = await auth.addReplica({ KEYTURN_CLIENT_CERTIFICATES: '', KEYTURN_MTLS_PORT: '0' });
  const main = `https://127.0.0.1:${replica.server.port}`;
  const metadata = await metadataOf(main);
  expect(metadata.tls_client_certificate_bound_access_tokens).toBe(true);
  expect(metadata.token_endpoint_auth_methods_supported).toEqual(
    expect.arrayContaining(['tls_client_auth', 'self_signed_tls_client_auth']),
  );

  expect((await token('payroll', { certificate: payroll }, main)).status).toBe(401);
  const aliases = metadata.mtls_endpoint_aliases;
  const { body } = await token('payroll', { certificate: payroll }, aliases.token_endpoint.replace('/token', ''));
  expect(decodeJwt(body.access_token).iss).toBe(auth.issuer);
  const own = { ca, certificate: payroll, form: { client_id: 'payroll', token: body.access_token } };
  expect((await curl(aliases.introspection_endpoint, own)).body.active).toBe(true);
  expect((await curl(aliases.revocation_endpoint, own)).status).toBe(200);
  expect((await curl(aliases.introspection_endpoint, own)).body.active).toBe(false);
});

describe('behind a proxy', () => {
  test("nginx, set up as the manual says, forwards the caller's certificate and no forged one", async () => {
    const replica = await auth.addReplica({ ...NO_TLS, ...behindProxy('KEYTURN') });
    const { url, ca } = await nginxBefore(replica.url);
    expect(cnfOf(await token('payroll', { ca, certificate: payroll }, url))).toEqual(boundTo(payroll));
    expect(cnfOf(await token('own', { ca, certificate: own }, url))).toEqual(boundTo(own));
    expect((await token('payroll', { ca, headers: rfc9440(payroll) }, url)).status).toBe(401);
    expect((await token('payroll', { ca, certificate: neighbour, headers: rfc9440(payroll) }, url)).status).toBe(401);
  });

  test('the header of RFC 9440 counts only from a trusted proxy, and only with one certificate', async () => {
    const trusting = await auth.addReplica({ ...NO_TLS, ...behindProxy('KEYTURN') });
    const wary = await auth.addReplica({ ...NO_TLS, ...behindProxy('KEYTURN', '192.0.2.1') });
    const headers = rfc9440(payroll);
    expect(cnfOf(await token('payroll', { headers }, trusting.url))).toEqual(boundTo(payroll));
    expect((await token('payroll', { headers }, wary.url)).status).toBe(401);
    for (const value of [`${headers['Client-Cert']}, ${rfc9440(neighbour)['Client-Cert']}`, ':AAAA:', '%']) {
      expect((await token('payroll', { headers: { 'Client-Cert': value } }, trusting.url)).status).toBe(401);
    }
  });

  test("a proxy's own certificate does not pass for its caller's", async () => {
    const replica = await auth.addReplica({ KEYTURN_TRUSTED_PROXIES: 'loopback' });
    const base = `https://127.0.0.1:${replica.server.port}`;
    expect((await token('payroll', { certificate: payroll }, base)).status).toBe(200);
    expect((await token('payroll', { certificate: payroll, headers: REMOTE }, base)).status).toBe(401);
  });

  test('credentials that reached it in clear are refused, unless the operator allows them', async () => {
    const env = { ...NO_TLS, ...behindProxy('KEYTURN') };
    const strict = await auth.addReplica(env);
    const lax = await auth.addReplica({ ...env, KEYTURN_ALLOW_PLAIN_HTTP: 'true' });
    const over = (scheme: string) => ({ ...REMOTE, 'X-Forwarded-Proto': scheme });
    const ask = (replica: AuthServer, scheme: string) =>
      replica.postAs('reports', '/token', { grant_type: 'client_credentials' }, over(scheme));
    expect((await ask(strict, 'https')).status).toBe(200);
    expect((await ask(strict, 'http')).body.error_description).toContain('KEYTURN_ALLOW_PLAIN_HTTP');
    expect((await ask(lax, 'http')).status).toBe(200);
    const unsaid = await strict.postAs('reports', '/token', { grant_type: 'client_credentials' }, REMOTE);
    expect(unsaid.body.error_description).toContain('X-Forwarded-Proto');
    expect((await strict.get('/authorize', over('http'))).body).toContain('plain HTTP');
    expect((await strict.get('/readyz', over('http'))).status).toBe(200);
  });
});

describe('the Contacts API', () => {
  async function contactsWith(env: object) {
    const replica = await auth.addReplica({ ...NO_TLS, KEYTURN_CLIENT_CA_FILE: '' });
    const database = await createDatabase();
    const contacts = await startContacts(
      readContactsConfig({
        CONTACTS_PORT: '0',
        CONTACTS_LOG_LEVEL: 'silent',
        CONTACTS_DATABASE_URL: database.url,
        CONTACTS_API_SECRET: secretOf('contacts'),
        CONTACTS_ISSUER_INTERNAL_URL: replica.url,
        KEYTURN_ISSUER: auth.issuer,
        ...env,
      }),
    );
    onTestFinished(() => contacts.close().then(database.drop));
    return contacts.url;
  }

  async function callerOf(client: string) {
    const authorization = `Bearer ${(await token(client, { certificate: payroll })).body.access_token}`;
    return async (url: string, options: CurlOptions = {}) =>
      (await curl(`${url}/api/contacts`, { ca, ...options, headers: { authorization, ...options.headers } })).status;
  }

  test('takes a bound token only with its certificate, also once it has cached the token', async () => {
    const url = await contactsWith({ ...tlsOf('CONTACTS'), CONTACTS_CLIENT_CERTIFICATES: 'true' });
    const call = await callerOf('payroll');
    for (const [certificate, status] of [
      [neighbour, 401],
      [payroll, 200],
      [neighbour, 401],
      [undefined, 401],
      [payroll, 200],
    ] as const) {
      expect(await call(url, { certificate })).toBe(status);
    }
    expect(await call(url, { headers: rfc9440(payroll) })).toBe(401);
    expect(await (await callerOf('unbound'))(url)).toBe(200);
  });

  test('takes the certificate from nginx, and from no proxy that it does not trust', async () => {
    const url = await contactsWith(behindProxy('CONTACTS'));
    const nginx = await nginxBefore(url);
    const call = await callerOf('payroll');
    expect(await call(nginx.url, { ca: nginx.ca, certificate: payroll })).toBe(200);
    expect(await call(nginx.url, { ca: nginx.ca, headers: rfc9440(payroll) })).toBe(401);
    expect(await call(url, { headers: rfc9440(payroll) })).toBe(200);
    expect(await call(await contactsWith(behindProxy('CONTACTS', '192.0.2.1')), { headers: rfc9440(payroll) })).toBe(
      401,
    );
  });

  test('refuses a token that reached its proxy in clear, unless the operator allows it', async () => {
    const strict = await contactsWith(behindProxy('CONTACTS'));
    const lax = await contactsWith({ ...behindProxy('CONTACTS'), CONTACTS_ALLOW_PLAIN_HTTP: 'true' });
    const call = await callerOf('unbound');
    const over = (scheme: string) => ({ headers: { ...REMOTE, 'X-Forwarded-Proto': scheme } });
    expect(await call(strict, over('https'))).toBe(200);
    expect(await call(strict, over('http'))).toBe(403);
    expect(await call(lax, over('http'))).toBe(200);
  });
});

test.each([
  [{ KEYTURN_TLS_CERT_FILE: server.certFile }, /Set both/],
  [{ ...tlsOf('KEYTURN'), KEYTURN_TLS_KEY_FILE: payroll.keyFile }, /certificate chain and its key/],
  [{ KEYTURN_MTLS_PORT: '0' }, /needs KEYTURN_TLS_CERT_FILE/],
  [{ KEYTURN_CLIENT_CERTIFICATE_HEADER: 'Client-Cert' }, /needs KEYTURN_TRUSTED_PROXIES/],
  [{ KEYTURN_CLIENT_CA_FILE: ca }, /No client certificate can reach/],
  [{ ...behindProxy('KEYTURN'), KEYTURN_CLIENT_CA_FILE: payroll.certFile }, /authorities/],
])('settings that cannot work stop the start (%#)', (env, message) => {
  expect(() => readConfig(env)).toThrow(message);
});

test("the manual's lines make certificates, serve, and get a bound token", async () => {
  const port = await freePort();
  const [serve, ask] = blocksOf('operations/tls.md', 'sh', { 4000: port });
  const options = { cwd: temporaryFolder(), env: environment({ KEYTURN_PORT: String(port) }) };
  const command = `keyturn() { '${process.execPath}' '${repository}/bin/keyturn.js' "$@"; }`;
  await start('sh', ['-ec', `${command}\n${serve}`], options).printed(/listening/i);
  expect(cnfOf({ body: JSON.parse(await run('sh', ['-c', ask], options)) })).toHaveProperty(['x5t#S256']);
  // Python 3.13 and later verify this strictly.
  await run('openssl', ['verify', '-x509_strict', '-CAfile', 'ca.crt', 'server.crt', 'client.crt'], options);
});
