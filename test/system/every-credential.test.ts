import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { createGuard } from '@keyturn/resource-server';
import { koaGuard } from '@keyturn/resource-server/koa';
import Koa from 'koa';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { apiKeys } from '../../packages/auth-server/src/operations/entries/api-keys.js';
import { inviteNewUser } from '../../packages/auth-server/src/operations/entries/user-access.js';
import { users } from '../../packages/auth-server/src/operations/entries/users.js';
import { AuthServer, basic, CONTACTS, form, PASSWORD, SETUP, secretOf, TESTER } from '../support/auth-server.js';
import { Authenticator } from '../support/authenticator.js';
import type { Certificate } from '../support/certificates.js';
import { type Kdc, startKdc } from '../support/kdc.js';
import { startMailServer } from '../support/mail-server.js';
import { freePort, run } from '../support/processes.js';
import { type Slapd, startSlapd } from '../support/slapd.js';
import { answerOf, newPartner, type OpenIdProvider, startOpenIdProvider } from '../support/upstream.js';
import { newUser, Visitor, WEB } from '../support/visitor.js';

/** The route wants the scope, which only a Writer can give, and the role Editor. */
const POLICY = { scopes: ['contacts:write'], roles: ['Editor'] };
const SCOPE = 'contacts:read contacts:write';
const API = {
  ...SETUP.apis[0],
  allow_basic: true,
  scopes: ['contacts:read', { name: 'contacts:write', roles: ['Writer'] }],
};

const encryption = generateKeyPairSync('ec', {
  namedCurve: 'P-256',
  publicKeyEncoding: { type: 'spki', format: 'pem' },
  privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
});
const CHOSEN = { new_password: 'a few unrelated words', repeated: 'a few unrelated words' };

const cleanUps = [];
let auth: AuthServer;
let slapd: Slapd;
let kdc: Kdc;
let smtp: Awaited<ReturnType<typeof startMailServer>>;
let partner: OpenIdProvider;
let serverCertificate: Certificate;
let apiUrl: string;
let apiTlsUrl: string;

beforeAll(async () => {
  const started = (part) => {
    cleanUps.unshift(() => part.close());
    return part;
  };
  slapd = started(await startSlapd());
  kdc = started(await startKdc());
  smtp = started(await startMailServer());
  const authPort = String(await freePort());
  const env = {
    ...smtp.env,
    KEYTURN_PORT: authPort,
    KEYTURN_ISSUER: `http://localhost:${authPort}`,
    KEYTURN_KERBEROS_KEYTAB: kdc.keytab,
    KEYTURN_KERBEROS_SERVICE: 'HTTP@127.0.0.1',
  };
  auth = started(await AuthServer.start({ setup: {}, env }));
  partner = started(await startOpenIdProvider(auth));
  serverCertificate = slapd.certificates.server();
  const port = await freePort();
  apiUrl = `http://127.0.0.1:${port}`;

  const scope = `openid ${SCOPE}`;
  await auth.apply({
    apis: [API],
    clients: [
      { ...WEB, scope, redirect_uris: [...WEB.redirect_uris, `${apiUrl}/auth/callback`] },
      { client_id: 'terminal', client_secret: secretOf('terminal'), grant_types: ['password'], scope },
      {
        client_id: 'kiosk',
        token_endpoint_auth_method: 'tls_client_auth',
        tls_client_auth_subject_dn: 'CN=kiosk',
        tls_client_certificate_bound_access_tokens: true,
        grant_types: ['password'],
        scope,
      },
    ],
    providers: [
      { ...slapd.provider('operations/kerberos.md'), roles: [{ attribute: 'employeeType' }] },
      { ...partner.provider, roles: [{ attribute: 'roles' }] },
    ],
  });

  const guard = started(
    createGuard({
      issuer: auth.issuer,
      audience: CONTACTS,
      credentials: { name: 'contacts', secret: secretOf('contacts') },
      apiKeys: true,
      basic: true,
      decryptionKeys: [encryption.privateKey],
      signIn: {
        url: apiUrl,
        clientId: 'web',
        clientSecret: secretOf('web'),
        scopes: SCOPE.split(' '),
        cookieSecrets: [randomUUID()],
      },
    }),
  );
  const app = new Koa().use(koaGuard(guard).require(POLICY)).use((ctx) => {
    const { kind, subject, roles, scopes } = ctx.state.principal;
    ctx.body = { kind, subject, roles, scopes };
  });
  const { cert, key } = serverCertificate;
  const plain = started(createServer(app.callback()).listen(port, '127.0.0.1'));
  const secure = started(
    createTlsServer({ cert, key, requestCert: true, rejectUnauthorized: false }, app.callback()).listen(0, '127.0.0.1'),
  );
  await Promise.all([once(plain, 'listening'), once(secure, 'listening')]);
  apiTlsUrl = `https://127.0.0.1:${secure.address().port}`;
});
afterAll(async () => {
  for (const cleanUp of cleanUps) await cleanUp();
});

async function curl(url, ...args) {
  const options = ['--silent', '--show-error', '--noproxy', '*', '--cacert', slapd.certificates.ca.certFile];
  const output = await run('curl', [...options, '--write-out', '%{http_code}', ...args, url]);
  return { status: Number(output.slice(-3)), body: JSON.parse(output.slice(0, -3)) };
}

const withHeader = (header) => () => curl(apiUrl, '--header', header);
const withToken = ({ access_token }) => withHeader(`Authorization: Bearer ${access_token}`);
const codeFlow = (visitor, username = 'nobody') => visitor.tokens(username, { scope: SCOPE });

/** Each makes a person with `roles`, and returns their name at Keyturn and a call to the API with their credential. */
const CREDENTIALS = {
  async 'the password grant'(roles) {
    const name = await newUser(auth, { roles });
    return { name, call: withToken((await auth.signIn(name)).body) };
  },
  async 'the code flow'(roles) {
    const name = await newUser(auth, { roles });
    return { name, call: withToken(await codeFlow(new Visitor(auth), name)) };
  },
  async 'an invitation'(roles) {
    const [name, visitor] = [randomUUID(), new Visitor(auth)];
    await auth.change((change) =>
      inviteNewUser(change, { username: name, roles, email: `${name}@example.com` }, 60_000),
    );
    await (await visitor.open((await smtp.take(`${name}@example.com`, /invited/)).link)).press('Set password', CHOSEN);
    return { name, call: withToken(await codeFlow(visitor)) };
  },

  async 'a password reset'(roles) {
    const [email, visitor] = [`${randomUUID()}@example.com`, new Visitor(auth)];
    const name = await newUser(auth, { roles, email, email_verified: true });
    await (await visitor.open('/forgot-password')).press('Send link', { username: name });
    await (await visitor.open((await smtp.take(email, /Reset/)).link)).press('Set password', CHOSEN);
    return { name, call: withToken(await codeFlow(visitor)) };
  },

  async 'a passkey'(roles) {
    const [name, key, visitor] = [await newUser(auth, { roles }), new Authenticator(auth.issuer), new Visitor(auth)];
    await key.register(await (await Visitor.signedIn(auth, name)).open('/account/passkey'));
    await key.use(await visitor.open('/sign-in'));
    return { name, call: withToken(await codeFlow(visitor)) };
  },

  async 'a cookie'(roles) {
    const name = await newUser(auth, { roles });
    const cookiesOf = ({ headers }) =>
      headers
        .getSetCookie()
        .map((line) => line.split(';')[0])
        .join('; ');
    const left = await fetch(`${apiUrl}/auth/sign-in`, { redirect: 'manual' });
    const { url } = await new Visitor(auth).approve(left.headers.get('location'), name);
    const back = await fetch(url, { redirect: 'manual', headers: { cookie: cookiesOf(left) } });
    return { name, call: withHeader(`Cookie: ${cookiesOf(back)}`) };
  },
  async 'an API key'(roles) {
    const name = await newUser(auth, { roles });
    const fields = { user: name, api: 'contacts', scope: roles.includes('Writer') ? SCOPE : 'contacts:read' };
    const { generated } = await apiKeys.create(auth.installation, TESTER, fields);
    return { name, call: withHeader(`X-ApiKey: ${generated.key}`) };
  },
  async 'HTTP Basic'(roles) {
    const name = await newUser(auth, { roles });
    return { name, call: withHeader(`Authorization: ${basic(name, PASSWORD)}`) };
  },
  // A client has no roles, so this one acts for a user.
  async 'a client certificate'(roles) {
    const name = await newUser(auth, { roles });
    const { server } = await auth.addReplica({
      KEYTURN_TLS_CERT_FILE: serverCertificate.certFile,
      KEYTURN_TLS_KEY_FILE: serverCertificate.keyFile,
      KEYTURN_CLIENT_CERTIFICATES: 'true',
      KEYTURN_CLIENT_CA_FILE: slapd.certificates.ca.certFile,
    });
    const { certFile, keyFile } = slapd.certificates.client('/CN=kiosk');
    const proof = ['--cert', certFile, '--key', keyFile];
    const fields = form({
      grant_type: 'password',
      client_id: 'kiosk',
      username: name,
      password: PASSWORD,
      resource: CONTACTS,
    });
    const { body } = await curl(`https://127.0.0.1:${server.port}/token`, ...proof, '--data', String(fields));
    const call = (...args) => curl(apiTlsUrl, '--oauth2-bearer', body.access_token, ...args);
    expect((await call()).status).toBe(401);
    return { name, call: () => call(...proof) };
  },
  async 'an encrypted token'(roles) {
    await auth.apply({ apis: [{ ...API, encryption_key: encryption.publicKey }] });
    onTestFinished(() => auth.apply({ apis: [API] }));
    const name = await newUser(auth, { roles });
    const { body } = await auth.signIn(name);
    expect(body.access_token.split('.')).toHaveLength(5);
    return { name, call: withToken(body) };
  },
  async LDAP(roles) {
    const { uid } = slapd.addPerson({ employeeType: roles });
    return { name: `corp/${uid}`, call: withToken((await auth.signIn(uid)).body) };
  },
  async 'LDAP by HTTP Basic'(roles) {
    const { uid } = slapd.addPerson({ employeeType: roles });
    return { name: `corp/${uid}`, call: withHeader(`Authorization: ${basic(uid, PASSWORD)}`) };
  },
  async Kerberos(roles) {
    const { uid } = slapd.addPerson({ employeeType: roles });
    const { visitor } = await kdc.negotiate(auth, kdc.logOn(uid));
    return { name: `corp/${uid}`, call: withToken(await codeFlow(visitor)) };
  },
  async 'an outside provider'(roles) {
    partner.person = newPartner({ roles });
    const visitor = new Visitor(auth);
    await visitor.open(await answerOf(await (await visitor.open('/sign-in')).press('Continue with Partner Login')));
    return { name: `partner/${partner.person.sub}`, call: withToken(await codeFlow(visitor)) };
  },
};

test.each(Object.keys(CREDENTIALS))(
  '%s is allowed, forbidden and revoked like every other credential',
  async (kind) => {
    const obtain = CREDENTIALS[kind];
    const [leaving, staying] = [await obtain(['Editor', 'Writer']), await obtain(['Editor', 'Writer'])];
    const allowed = await leaving.call();
    const { id } = await users.show(auth.installation.db, leaving.name);
    expect(allowed).toEqual({
      status: 200,
      body: {
        kind: 'user',
        subject: id,
        roles: ['Editor', 'Writer'],
        scopes: expect.arrayContaining(SCOPE.split(' ')),
      },
    });

    for (const [role, lack] of [
      ['Editor', 'scope contacts:write'],
      ['Writer', 'role Editor'],
    ]) {
      const forbidden = { status: 403, body: { error_description: expect.stringContaining(lack) } };
      expect(await (await obtain([role])).call()).toMatchObject(forbidden);
    }

    await users.update(auth.installation, TESTER, leaving.name, { disabled: true });
    await expect.poll(leaving.call).toMatchObject({ status: 401 });
    expect((await staying.call()).status).toBe(200);
  },
);
