import { generateKeyPairSync, randomBytes, randomUUID } from 'node:crypto';
import { decodeJwt } from 'jose';
import { parse } from 'node-html-parser';
import { enrolSecondFactor } from '../../../packages/auth-server/src/identity/second-factor/manage.js';
import { newTotpSecret } from '../../../packages/auth-server/src/identity/second-factor/totp.js';
import { openSession } from '../../../packages/auth-server/src/model/sessions/lifecycle.js';
import { findUser } from '../../../packages/auth-server/src/model/users/store.js';
import { AuthServer, BILLING, CONTACTS, secretOf } from '../auth-server.js';
import { Authenticator } from '../authenticator.js';
import { startMailServer } from '../mail-server.js';
import { freePort } from '../processes.js';
import { secondsAt } from '../proofs.js';
import { BROWSER_SETUP, DEVICE_GRANT, WEB } from '../visitor.js';
import { type Sample, send, signingKey, toWire } from './requests.js';

export const JWT_BEARER = 'urn:ietf:params:oauth:grant-type:jwt-bearer';
export const TOKEN_EXCHANGE = 'urn:ietf:params:oauth:grant-type:token-exchange';
export const VAULT = 'https://vault.example';

export const newName = () => `n${randomBytes(8).toString('hex')}`;
export const as = (name: string) => ({ name, secret: secretOf(name) });

export const callerKey = signingKey('caller');
export const encryptionKey = generateKeyPairSync('ec', { namedCurve: 'P-256' });

/** Every key is given inline, so the server has nothing to fetch. */
export const DELEGATION = {
  workloads: [
    {
      issuer: 'platform',
      audience: 'keyturn',
      subject: 'job:*',
      claims: { ref: 'main' },
      single_use: true,
      jwks: { keys: [callerKey.jwk] },
    },
  ],
  token_exchange: [{ from: CONTACTS, to: BILLING, scopes: { 'billing:read': 'contacts:read' } }],
};

const client = (client_id: string, grant_types: string[], scope: string, more = {}) => ({
  client_id,
  client_secret: secretOf(client_id),
  grant_types,
  scope,
  ...more,
});

const SETUP = {
  apis: [
    ...BROWSER_SETUP.apis.map((api) => ({ ...api, allow_basic: true, token_ttl: '1d' })),
    {
      name: 'vault',
      secret: secretOf('vault'),
      audience: VAULT,
      scopes: ['vault:read'],
      token_ttl: '1d',
      encryption_key: encryptionKey.publicKey.export({ format: 'jwk' }),
    },
  ],
  clients: [
    ...BROWSER_SETUP.clients,
    { ...WEB, client_id: 'own', client_secret: secretOf('own'), first_party: true },
    client('operator', ['client_credentials'], 'keyturn:read keyturn:write'),
    client('archive', ['client_credentials'], 'vault:read'),
    client('bound', ['client_credentials'], 'contacts:read', { tls_client_certificate_bound_access_tokens: true }),
    client('service', [JWT_BEARER, TOKEN_EXCHANGE, DEVICE_GRANT], 'billing:read', DELEGATION),
    client('signer', ['client_credentials'], 'contacts:read', {
      client_secret: undefined,
      token_endpoint_auth_method: 'private_key_jwt',
      jwks: { keys: [callerKey.jwk] },
    }),
  ],
  users: [...BROWSER_SETUP.users, { username: 'root', roles: ['keyturn:admin', 'Administrator'] }],
};

/** An auth server with every feature on, and short cuts to the credentials that samples need. */
export async function startTarget() {
  const [port, smtp] = [await freePort(), await startMailServer()];
  const auth = await AuthServer.start({
    setup: SETUP,
    env: {
      ...smtp.env,
      KEYTURN_PORT: String(port),
      KEYTURN_ISSUER: `http://localhost:${port}`,
      KEYTURN_TRUSTED_PROXIES: 'loopback',
      KEYTURN_CLIENT_CERTIFICATE_HEADER: 'client-cert',
      KEYTURN_REGISTRATION: 'open',
      KEYTURN_REGISTRATION_TOKEN: secretOf('registration'),
      KEYTURN_REGISTRATION_SCOPE: 'openid contacts:read',
    },
  });
  const { installation } = auth;

  /** Sends a request that has to succeed. */
  async function call(route: string, sample: Sample) {
    const reply = await send(auth.server.port, toWire(route, sample));
    if (reply.status >= 400) throw new Error(`${route} gave ${reply.status}: ${reply.text.slice(-1000)}`);
    const body = reply.headers['content-type']?.includes('json') ? JSON.parse(reply.text) : undefined;
    return { ...reply, body, location: reply.headers.location && new URL(reply.headers.location) };
  }

  const token = async (name: string, form = {}, headers = {}) =>
    (
      await call('POST /token', {
        authorization: as(name),
        form: { grant_type: 'client_credentials', ...form },
        headers,
      })
    ).body.access_token;

  /** A browser in which the user has just signed in, without the cost of a password. */
  async function browserOf(username: string) {
    const user = await findUser(installation.db, username);
    const authentication = { at: auth.now, methods: ['pwd'] };
    const session = await openSession(installation, {
      user,
      authentication,
      complete: true,
      previous: undefined,
      address: '127.0.0.1',
      userAgent: '',
      ttlMs: 86_400_000,
    });
    const browser = randomBytes(18).toString('base64url');
    const csrfFor = (id: string) => installation.vault.hash(`form ${id}`, browser);
    return {
      cookies: { keyturn_session: session, keyturn_browser: browser },
      csrf: csrfFor(user.id),
      anonymousCsrf: csrfFor(''),
    };
  }

  const foreignKey = signingKey('foreign');
  const json = { key: JSON.stringify(foreignKey.privateJwk), verify_only: true };
  await call('POST /admin/keys/import', { authorization: { Bearer: await token('operator') }, json });
  const claims = decodeJwt((await auth.signIn()).body.access_token);

  return {
    auth,
    call,
    token,
    browserOf,
    smtp,
    /** Returns the passkey, and the browser in which the user added it. */
    async addPasskey(username: string) {
      const [key, { cookies, csrf }] = [new Authenticator(auth.issuer), await browserOf(username)];
      const answer = key.fieldsFor(parse((await call('GET /account/passkey', { cookies })).text));
      const { headers } = await call('POST /account/passkey', { cookies, form: { csrf, ...answer } });
      const [, session] = /keyturn_session=([^;]+)/.exec(headers['set-cookie'].join());
      return { key, browser: { csrf, cookies: { ...cookies, keyturn_session: session } } };
    },
    /** Gives the user a second factor, and returns its secret. */
    async enrol(username: string) {
      const secret = newTotpSecret();
      await auth.change(async (change) => enrolSecondFactor(change, await findUser(change.tx, username), secret, 0));
      return secret;
    },
    /** The editor's token under an imported key, so that odd claims can carry a good signature. */
    foreignToken: (more = {}) => foreignKey.signed({ typ: 'at+jwt' }, { ...claims, jti: randomUUID(), ...more }),
    proof: (htm: string, htu: string, more = {}) =>
      callerKey.signed(
        { typ: 'dpop+jwt', jwk: callerKey.jwk },
        { htm, htu, iat: secondsAt(auth), jti: randomUUID(), ...more },
      ),
  };
}

export type Target = Awaited<ReturnType<typeof startTarget>>;
