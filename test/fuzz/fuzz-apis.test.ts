import { once } from 'node:events';
import { createServer } from 'node:http';
import { createGuard } from '@keyturn/resource-server';
import { koaGuard } from '@keyturn/resource-server/koa';
import Koa from 'koa';
import { afterAll, expect, test, vi } from 'vitest';
import { apiKeys } from '../../packages/auth-server/src/operations/entries/api-keys.js';
import { ROUTES } from '../../packages/resource-server/src/contacts/api/routes.js';
import { readContactsConfig } from '../../packages/resource-server/src/contacts/config.js';
import { startContacts } from '../../packages/resource-server/src/contacts/server.js';
import { readGateConfig } from '../../packages/resource-server/src/gate/config.js';
import { rulesDocument } from '../../packages/resource-server/src/gate/rules.js';
import { startGate } from '../../packages/resource-server/src/gate/server.js';
import { CONTACTS, PASSWORD, secretOf, TESTER } from '../support/auth-server.js';
import { createDatabase } from '../support/database.js';
import { as, encryptionKey, startTarget, VAULT } from '../support/fuzz/auth-server.js';
import { Campaign, type Case, dumpOf, fenceFetch } from '../support/fuzz/campaign.js';
import { SCALE } from '../support/fuzz/mutate.js';
import { CERTIFICATE, send, toWire } from '../support/fuzz/requests.js';
import { hashOfToken } from '../support/proofs.js';
import { WEB } from '../support/visitor.js';

vi.setConfig({ testTimeout: 120_000 * SCALE, maxConcurrency: 6 });

// Only a name in proofs and redirects: the requests go to loopback.
const SITE = 'https://api.example';
const { auth, call, token, proof, foreignToken, browserOf, smtp } = await startTarget();
const strays = fenceFetch(new Set([auth.url, auth.issuer]));
await auth.apply({
  clients: [
    {
      ...WEB,
      client_id: 'site',
      client_secret: secretOf('site'),
      first_party: true,
      redirect_uris: [`${SITE}/auth/callback`],
    },
  ],
});

const log: string[] = [];
const sink = { write: (line: string) => log.push(line) };
const cookieSecret = secretOf('cookies-of-the-site');

async function startApi(options) {
  const guard = createGuard({ issuer: auth.issuer, onEvent: (event) => log.push(JSON.stringify(event)), ...options });
  const app = new Koa().use(koaGuard(guard).require()).use((ctx) => {
    ctx.body = { subject: ctx.state.principal.subject };
  });
  app.on('error', (error) => log.push(JSON.stringify({ level: error.headerSent ? 20 : 50, stack: error.stack })));
  const server = createServer({ maxHeaderSize: 65_536 }, app.callback()).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return {
    port: server.address().port,
    close: () => Promise.all([server.close().closeAllConnections(), guard.close()]),
  };
}

const api = await startApi({
  audience: CONTACTS,
  credentials: as('contacts'),
  url: SITE,
  dpop: true,
  apiKeys: true,
  basic: true,
  trustedProxies: ['loopback'],
  certificateHeader: 'client-cert',
  decryptionKeys: [encryptionKey.privateKey.export({ format: 'jwk' })],
  roleRules: [
    { role: 'Staff', group: 'staff' },
    { role: 'Near', attribute: 'floor', value: '3' },
  ],
  cors: { origins: ['https://web.example'] },
  signIn: {
    url: SITE,
    clientId: 'site',
    clientSecret: secretOf('site'),
    scopes: ['contacts:read'],
    cookieSecrets: [cookieSecret],
  },
});
const vault = await startApi({
  audience: VAULT,
  decryptionKeys: [encryptionKey.privateKey.export({ format: 'jwk' })],
  requireEncryption: true,
});

const database = await createDatabase();
const settingsOf = (prefix: string, more: object) => ({
  KEYTURN_ISSUER: auth.issuer,
  ...Object.fromEntries(
    Object.entries({
      PORT: '0',
      URL: SITE,
      AUDIENCE: CONTACTS,
      API_NAME: 'contacts',
      API_SECRET: secretOf('contacts'),
      API_KEYS: 'true',
      TRUSTED_PROXIES: 'loopback',
      LOG_LEVEL: 'debug',
      ...more,
    }).map(([name, value]) => [`${prefix}_${name}`, value]),
  ),
});
const contacts = await startContacts(
  readContactsConfig(
    settingsOf('CONTACTS', {
      DATABASE_URL: database.url,
      CLIENT_ID: 'site',
      CLIENT_SECRET: secretOf('site'),
      COOKIE_SECRETS: cookieSecret,
    }),
  ),
  sink,
);
const { rules } = rulesDocument.parse({
  rules: [
    { path: '/admin/*', roles: ['Nobody'] },
    { path: '/things/:id', scopes: ['contacts:read'] },
  ],
});
const gate = await startGate(readGateConfig(settingsOf('GATE', {})), rules, sink);
const portOf = ({ url }) => Number(new URL(url).port);

afterAll(async () => {
  await Promise.all([api, vault, contacts, gate].map((each) => each.close()));
  await Promise.all([auth.close(), smtp.close(), database.drop()]);
});

const plain = await token('reports');
const encrypted = await token('archive');
const certificate = { 'client-cert': `:${CERTIFICATE}:` };
const certified = await token('bound', {}, certificate);
const bound = await token('reports', {}, { dpop: proof('POST', `${auth.issuer}/token`) });
const { key } = (
  await auth.settled(
    apiKeys.create(auth.installation, TESTER, { api: 'contacts', user: 'editor', scope: 'contacts:read' }),
  )
).generated;
const withProof = (path: string) => ({
  authorization: { DPoP: bound },
  headers: { dpop: proof('GET', SITE + path, { ath: hashOfToken(bound) }) },
});
const richToken = () =>
  foreignToken({ groups: ['staff'], floor: ['3'], act: { sub: 'service' }, roles: ['Administrator'], nbf: 1 });

const editor = await browserOf('editor');
const cookiesOf = ({ headers }) =>
  Object.fromEntries(
    headers['set-cookie'].map((cookie) => /([^=]+)=([^;]*)/.exec(cookie).slice(1)).filter(([, value]) => value),
  );
async function callback() {
  const started = await send(api.port, toWire('GET /auth/sign-in', {}));
  const query = Object.fromEntries(new URL(started.headers.location).searchParams);
  const { location } = await call('GET /authorize', { query, cookies: editor.cookies });
  return { cookies: cookiesOf(started), query: Object.fromEntries(location.searchParams) };
}
const signIn = async () => cookiesOf(await send(api.port, toWire('GET /auth/callback', await callback())));
const session = await signIn();
const sessionFields = Object.keys(session).map((name) => `cookies.${name}`);

const guardCases: Case[] = [
  {
    route: 'GET /things',
    variant: 'by Bearer',
    sample: () => ({ authorization: { Bearer: plain }, headers: { origin: 'https://web.example' } }),
  },
  { route: 'GET /things', variant: 'with signed claims', sample: () => ({ authorization: { Bearer: richToken() } }) },
  { route: 'GET /things', variant: 'by DPoP', sample: () => withProof('/things') },
  {
    route: 'GET /things',
    variant: 'with a certificate',
    sample: () => ({ authorization: { Bearer: certified }, headers: certificate }),
  },
  { route: 'GET /things', variant: 'by API key', sample: () => ({ headers: { 'x-api-key': key } }) },
  {
    route: 'GET /things',
    variant: 'by Basic',
    sample: () => ({ authorization: { name: 'editor', secret: PASSWORD } }),
  },
  {
    route: 'POST /things',
    variant: 'by cookie',
    sample: () => ({ cookies: session, headers: { origin: SITE } }),
    credentials: sessionFields,
  },
  {
    route: 'OPTIONS /things',
    sample: () => ({
      headers: {
        origin: 'https://web.example',
        'access-control-request-method': 'PUT',
        'access-control-request-headers': 'authorization',
      },
    }),
  },
  { route: 'GET /.well-known/oauth-protected-resource', sample: () => ({}) },
  {
    route: 'GET /auth/sign-in',
    sample: () => ({ query: { return_to: '/things?a=b', acr_values: 'urn:keyturn:acr:multi-factor', max_age: '60' } }),
  },
  {
    route: 'GET /auth/callback',
    sample: callback,
    succeeded: ({ headers }) =>
      headers['set-cookie']?.some(
        (cookie) => cookie.startsWith(`${Object.keys(session)[0]}=`) && !cookie.includes('=;'),
      ) === true,
    credentials: ['query.code', 'query.state', 'query.iss'],
  },
  { route: 'POST /auth/sign-out', sample: async () => ({ cookies: await signIn(), headers: { origin: SITE } }) },
];

const CONTACT = {
  name: 'Front Desk',
  organization: 'Office',
  email: 'desk@example.com',
  phone: '+1 202 555 0100',
  mobile: '0',
};
const administrator = () => ({ Bearer: richToken() });
async function newContact() {
  const { text } = await send(
    portOf(contacts),
    toWire('POST /api/contacts', { authorization: administrator(), json: CONTACT }),
  );
  return { id: String(JSON.parse(text).id) };
}
const contactCases: Case[] = [
  ...ROUTES.map(({ method, path, query, body }) => ({
    route: `${method} ${path}`,
    sample: async () => ({
      authorization: administrator(),
      ...(path.includes(':id') && { path: await newContact() }),
      ...(query && { query: { q: 'front désk', sort: '-name', limit: '5', offset: '0' } }),
      ...(body && { json: CONTACT }),
    }),
  })),
  ...['/', '/help', '/openapi.json', '/healthz'].map((path) => ({ route: `GET ${path}`, sample: () => ({}) })),
];

const question = (variant: string, make): Case => ({
  route: 'GET /check',
  variant,
  sample() {
    const { headers, ...rest } = make();
    return { ...rest, headers: { 'x-forwarded-method': 'GET', 'x-forwarded-uri': '/things/1?a=b', ...headers } };
  },
  // A question without a method or a URL is the proxy's mistake, and gets 500 so that nothing passes.
  isExcused: ({ text }) => text.includes('The proxy must set'),
});
const gateCases = [
  question('with signed claims', () => ({ authorization: administrator() })),
  question('by API key', () => ({ headers: { 'x-api-key': key } })),
  question('by DPoP', () => withProof('/things/1')),
];

const campaign = new Campaign(30);
const on = (name: string, port: number, cases: Case[]) =>
  cases.map((each) => [name, `${each.route} ${each.variant ?? ''}`.trim(), port, each] as const);

test.concurrent.for([
  ...on('a guard', api.port, guardCases),
  ...on('a guard', vault.port, [
    { route: 'GET /things', variant: 'encrypted', sample: () => ({ authorization: { Bearer: encrypted } }) },
  ]),
  ...on('the Contacts API', portOf(contacts), contactCases),
  ...on('the gate', portOf(gate), gateCases),
])('at %s, %s fails on no mutant, and accepts no changed credential', async ([, , port, each]) => {
  expect(await campaign.run(port, each)).toEqual([]);
});

test('many mutants got past the first check', () => {
  const { sent, inside, forgeries } = campaign.totals();
  expect(inside).toBeGreaterThan(sent / 3);
  expect(forgeries).toBeGreaterThan(sent / 10);
});

test('no server logged an error or fetched from a stranger, and no secret is in a log or a database', async () => {
  const lines = [...log, ...auth.logLines];
  expect(lines.filter((line) => JSON.parse(line).level >= 50)).toEqual([]);
  expect(strays).toEqual([]);
  for (const secret of [cookieSecret, secretOf('contacts')]) campaign.keep(secret);
  const dumps = await Promise.all([database.url, auth.env.DATABASE_URL].map(dumpOf));
  expect(dumps[0]).toContain(CONTACT.name);
  expect(campaign.secretsIn(key)).toHaveLength(1);
  expect(campaign.secretsIn([...lines, ...dumps].join('\n')).slice(0, 5)).toEqual([]);
});
