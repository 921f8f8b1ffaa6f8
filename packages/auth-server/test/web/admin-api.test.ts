import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { Validator } from '@seriousme/openapi-schema-validator';
import { Ajv2020 } from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { AuthServer, CONTACTS, read, refusal, SETUP, secretOf } from '../../../../test/support/auth-server.js';
import { storePasskey } from '../../../../test/support/authenticator.js';
import { query } from '../../../../test/support/database.js';
import { guardOf, statusOf } from '../../../../test/support/guards.js';
import { newUser, Visitor } from '../../../../test/support/visitor.js';
import { OPERATIONS } from '../../src/web/admin-api/operations.js';

const ADMIN = { roles: ['keyturn:admin'] };
const ajv = addFormats(new Ajv2020({ allowUnionTypes: true }));

let auth: AuthServer;
let tokens: Record<string, string>;
let paths: object;

const tokenFor = async (scope: string) => (await auth.clientToken('ops', { scope })).body.access_token;
const unique = (prefix: string) => `${prefix}-${randomBytes(4).toString('hex')}`;

async function renewTokens() {
  tokens = { read: await tokenFor('keyturn:read'), write: await tokenFor('keyturn:write') };
}

beforeAll(async () => {
  const ops = {
    client_id: 'ops',
    client_secret: secretOf('ops'),
    grant_types: ['client_credentials', 'password'],
    scope: 'keyturn:read keyturn:write contacts:read',
  };
  const directory = {
    name: 'work',
    type: 'oidc',
    issuer: 'https://work.example',
    allow: 'everyone',
    disabled: true,
    client_id: 'k',
    client_secret: secretOf('work'),
  };
  auth = await AuthServer.start({ setup: { ...SETUP, clients: [...SETUP.clients, ops], providers: [directory] } });
  await renewTokens();
  const validator = new Validator();
  await validator.validate((await auth.get('/admin/openapi.json')).body);
  paths = validator.resolveRefs().paths;
});
afterAll(() => auth.close());

async function send(method: string, path: string, token?: string, body?: string, type = 'application/json') {
  const headers = { 'content-type': type, ...(token && { authorization: `Bearer ${token}` }) };
  return read(await fetch(`${auth.url}/admin${path}`, { method, headers, body }));
}

function described(method: string, path: string) {
  const fits = (template: string) => new RegExp(`^${template.replace('{name}', '[^/]+')}(\\?|$)`).test(path);
  return paths[Object.keys(paths).find(fits)][method.toLowerCase()];
}

/** Calls with just the scope that the document names, and holds the reply to the document. */
async function call(method: string, path: string, body?: unknown) {
  const { security, responses, requestBody } = described(method, path);
  const reply = await send(method, path, tokens[security[0].keyturn[0].split(':')[1]], JSON.stringify(body));
  const mismatches = ({ content }, value) =>
    ajv.validate(content['application/json'].schema, value) ? [] : ajv.errors;
  const response = reply.status < 400 ? responses[reply.status] : responses.default;
  expect(mismatches(response, reply.body), `${method} ${path}`).toEqual([]);
  if (reply.status < 400) {
    const known = Object.keys(response.content['application/json'].schema.properties);
    expect(known).toEqual(expect.arrayContaining(Object.keys(reply.body)));
  }
  return Object.assign(reply, { requestMismatches: body && requestBody ? mismatches(requestBody, body) : [] });
}

const create = async (path: string, fields: object) => (await call('POST', path, fields)).body.name;
const pem = (half: 'publicKey' | 'privateKey') =>
  generateKeyPairSync('ec', { namedCurve: 'P-256' })[half].export({
    format: 'pem',
    type: half === 'publicKey' ? 'spki' : 'pkcs8',
  });

const NEW = {
  apis: () => ({
    name: unique('api'),
    audience: unique('urn:api'),
    token_ttl: 300,
    scopes: [{ name: unique('scope'), roles: ['Editor'] }],
    encryption_key: pem('publicKey'),
  }),
  clients: () => ({
    client_id: unique('client'),
    grant_types: ['client_credentials'],
    scope: 'contacts:read billing:read',
    jwks: pem('publicKey'),
  }),
  users: () => ({
    username: unique('user'),
    roles: ['Editor'],
    attributes: { floor: ['3'] },
    address: { country: 'NZ' },
  }),
  'api-keys': () => ({ api: 'contacts', user: 'reader', scope: ['contacts:read'], expires_in: '1d' }),
};

/** A request that succeeds, on an entry of its own. */
async function example({ method, path }) {
  const [, collection, one, action] = path.split('/');
  if (one === ':name') {
    const name = await create(`/${collection}`, NEW[collection]());
    if (action === 'remove-passkeys') await storePasskey(auth, name);
    if (action === 'reset-second-factor') {
      await call('PATCH', `/users/${name}`, { password: 'correct horse battery' });
      await (await Visitor.signedIn(auth, name)).enrol();
    }
    return { path: path.replace(':name', name), body: method === 'PATCH' ? { disabled: true } : undefined };
  }
  if (method === 'GET' && collection in NEW) await create(path, NEW[collection]());
  const bodies = {
    '/invitations': NEW.users,
    '/keys/rotate': () => ({ now: true }),
    '/keys/revoke': () => ({ all: true }),
    '/keys/import': () => ({ key: pem('privateKey'), verify_only: true }),
    '/token/explain': () => ({ token: tokens.read }),
  };
  return { path, body: method === 'POST' ? (bodies[path] ?? NEW[collection])() : undefined };
}

const lastEntry = async () => (await query(auth.env.DATABASE_URL, 'select max(id) from audit_events'))[0].max;
const entriesAfter = (id: string) =>
  query(auth.env.DATABASE_URL, 'select distinct actor, address from audit_events where id > $1', [id]);

test('the OpenAPI document is valid, public, and has each operation once', async () => {
  const { body } = await auth.get('/admin/openapi.json');
  expect(await new Validator().validate(body)).toEqual({ valid: true });
  expect(body.servers).toEqual([{ url: `${auth.issuer}/admin` }]);
  const ids = Object.values(body.paths).flatMap((path) => Object.values(path).map((each) => each.operationId));
  expect(new Set(ids).size).toBe(OPERATIONS.length);
});

test.each(OPERATIONS.map((each) => [each.method, each.path]))(
  '%s %s wants its own scope, does as described, and is audited if it changes anything',
  async (method, pattern) => {
    const changes = method !== 'GET' && pattern !== '/token/explain';
    const { path, body } = await example({ method, path: pattern });
    const json = JSON.stringify(body);
    const [right, wrong] = changes ? [tokens.write, tokens.read] : [tokens.read, tokens.write];
    const before = await lastEntry();

    const anonymous = await send(method, path, undefined, json);
    expect(anonymous).toMatchObject(refusal(401, 'unauthorized'));
    expect(anonymous.headers.get('www-authenticate')).toBe('Bearer realm="keyturn"');
    expect(await send(method, path, await tokenFor('contacts:read'), json)).toMatchObject(
      refusal(401, 'invalid_token'),
    );
    expect(await send(method, path, wrong, json)).toMatchObject(refusal(403, 'insufficient_scope'));
    const shouted = path.replace(/^\/\w/, (start) => start.toUpperCase());
    expect((await send(method, shouted, right, json)).status).toBe(404);
    expect((await fetch(`${auth.url}/ADMIN${path}`, { method })).status).toBe(404);
    expect(await entriesAfter(before)).toEqual([]);

    const reply = await call(method, path, body);
    expect(reply).toMatchObject({ status: expect.toBeOneOf([200, 201]), requestMismatches: [] });
    expect(reply.body.items).not.toEqual([]);
    expect(reply.headers.get('cache-control')).toBe('no-store');
    expect(await entriesAfter(before)).toEqual(changes ? [{ actor: 'client:ops', address: '127.0.0.1' }] : []);
    await renewTokens();
  },
);

describe('a user', () => {
  const signIn = (name: string) => auth.signIn(name, { scope: 'keyturn:write', resource: undefined }, 'ops');

  test('gets the scopes only with the role, is named in the audit log, and loses them with the role', async () => {
    expect(await signIn(await newUser(auth, { roles: ['Administrator'] }))).toMatchObject(
      refusal(400, 'invalid_scope'),
    );
    const name = await newUser(auth, ADMIN);
    const token = (await signIn(name)).body.access_token;
    const before = await lastEntry();
    expect((await send('PATCH', `/users/${name}`, token, '{"roles":[]}')).status).toBe(200);
    expect(await entriesAfter(before)).toMatchObject([{ actor: `user:${name}` }]);
    expect(await send('PATCH', `/users/${name}`, token, JSON.stringify(ADMIN))).toMatchObject(
      refusal(401, 'invalid_token'),
    );
  });

  test('who has a second factor gets no token for the password alone', async () => {
    const name = await newUser(auth, ADMIN);
    expect((await signIn(name)).status).toBe(200);
    await (await Visitor.signedIn(auth, name)).enrol();
    expect(await signIn(name)).toMatchObject(refusal(400, 'invalid_grant'));
  });

  test("is not let in by the console's cookie", async () => {
    const visitor = await Visitor.signedIn(auth, await newUser(auth, ADMIN));
    expect((await visitor.open('/console')).status).toBe(200);
    expect((await visitor.open('/admin/users')).status).toBe(401);
  });
});

test('a change holds by the time of its reply, and a generated secret is shown only once', async () => {
  const guard = guardOf(auth);
  const { name, generated } = (await call('POST', '/clients', NEW.clients())).body;
  const request = { grant_type: 'client_credentials', resource: CONTACTS, client_id: name, ...generated };
  const token = (await auth.post('/token', request)).body.access_token;
  expect(await statusOf(guard, token)).toBe(200);
  await call('PATCH', `/clients/${name}`, { disabled: true });
  expect(await auth.post('/token', request)).toMatchObject(refusal(401, 'invalid_client'));
  await expect.poll(() => statusOf(guard, token)).toBe(401);

  const lists = ['/clients', '/apis', '/users', '/api-keys', '/providers', '/keys?all=true', '/audit?limit=1000'];
  const everything = JSON.stringify(await Promise.all(lists.map((path) => call('GET', path)))) + auth.logLines.join();
  for (const secret of [generated.client_secret, '-secret-0123', '$argon2', '"d":'])
    expect(everything).not.toContain(secret);
});

test.each([
  ['users', 'username', ['a/b', 'Zoë 山田', 'DOMAIN\\who', '100%', 'a?b#c', 'a%2Fb', 'x/sign-out', '__proto__']],
  ['clients', 'client_id', ['https://app.example/client.json', 'a+b c']],
])('%s may have any character in their names', async (collection, key, names) => {
  await Promise.all(
    names.map(async (name) => {
      const path = `/${collection}/${encodeURIComponent(name)}`;
      expect(await create(`/${collection}`, { ...NEW[collection](), [key]: name })).toBe(name);
      expect((await call('GET', path)).body[key]).toBe(name);
      expect((await call('PATCH', path, { disabled: true })).body).toMatchObject({ name, changed: ['disabled'] });
    }),
  );
});

test.each([
  ['apis', 'after'],
  ['clients', 'after'],
  ['users', 'after'],
  ['api-keys', 'after'],
  ['audit', 'before'],
])('the pages of %s hold each entry once', async (collection, cursor) => {
  const names = ['Zebra', 'apple', 'a_b', 'a-c', 'A.d'];
  if (collection in NEW) {
    const key = Object.keys(NEW[collection]())[0];
    await Promise.all(
      names.map((name) => create(`/${collection}`, { ...NEW[collection](), ...(key !== 'api' && { [key]: name }) })),
    );
  }
  const filter = collection === 'audit' ? { event: 'api' } : {};
  const page = async (more) =>
    (await call('GET', `/${collection}?${new URLSearchParams({ ...filter, ...more })}`)).body;
  const whole = await page({ limit: 1000 });
  expect(whole.items.length).toBeGreaterThan(4);
  expect((await page({ limit: whole.items.length })).next).toBeUndefined();

  const seen = [];
  for (let next = ''; next !== undefined; ) {
    const body = await page({ limit: 2, [cursor]: next });
    seen.push(...body.items);
    next = body.next;
  }
  expect(seen).toEqual(whole.items);
});

test('a refusal names the field, and changes nothing', async () => {
  const before = await lastEntry();
  const { body } = await call('POST', '/clients', { client_id: 'x', grant_types: ['implicit'], colour: 'red' });
  expect(body.problems.map(({ field }) => field)).toEqual(['grant_types[0]', 'colour']);
  expect(await call('POST', '/users', { username: 'EDITOR' })).toMatchObject(refusal(409, 'conflict'));
  expect(await call('DELETE', '/apis/contacts')).toMatchObject(refusal(409, 'conflict'));
  expect(await call('DELETE', '/users/nobody')).toMatchObject(refusal(404, 'not_found'));
  expect(await call('POST', '/keys/revoke', {})).toMatchObject(refusal(400, 'invalid_request'));
  for (const bad of ['limit=0', 'limit=1001', 'limit=1&limit=2', 'page=2', 'after=%00'])
    expect(await call('GET', `/users?${bad}`)).toMatchObject(refusal(400, 'invalid_request'));
  const wrongMethod = await send('PUT', '/users/editor', tokens.write, '{}');
  expect([wrongMethod.status, wrongMethod.headers.get('allow')]).toEqual([405, 'GET, PATCH, DELETE']);
  expect(await entriesAfter(before)).toEqual([]);
});

test.each([
  ['cut short', '{"name":', 400],
  ['a list', '[]', 400],
  ['null', 'null', 400],
  ['deeply nested', `{"attributes":{"a":${'['.repeat(20_000)}${']'.repeat(20_000)}}}`, 400],
  ['too large', JSON.stringify({ name: 'x'.repeat(70_000) }), 413],
  ['a form', 'name=x', 415, 'application/x-www-form-urlencoded'],
  ['saved with a BOM', '\ufeff{"name":"Reader"}', 200],
])('a body that is %s gets its status', async (_, body, status, type?) => {
  expect((await send('PATCH', '/users/reader', tokens.write, body, type)).status).toBe(status);
});

describe('odd names and fields never cause a 500', () => {
  const odd = fc.oneof(
    fc.constantFrom(
      '',
      ' ',
      '\0',
      '\ud800',
      'a\0b',
      'x'.repeat(3000),
      '2026-13-45',
      '1000-01-01 275760',
      '99999d',
      1e21,
      -1,
      true,
    ),
    fc.constantFrom(
      null,
      [],
      [null],
      ['\0'],
      [{ name: '\ud800' }],
      { '\0': 'a' },
      { kty: '\0' },
      { keys: [{}] },
      '{"keys":[]}',
    ),
    fc.jsonValue({ maxDepth: 2 }),
  );
  const names = ['%00', '%ff', '%ED%A0%80', '%', '%0A', 'x'.repeat(5000), '%F0%9F%94%91', "'%3B--"];
  // Rotating and revoking keys would end the other cases' tokens.
  const open = OPERATIONS.filter(({ path, input }) => (input || path.includes(':name')) && !/^\/keys\/r/.test(path));
  test.each(open.map((each, seed) => [each.method, each.path, each, seed]))(
    '%s %s',
    async (method, pattern, { input, access }, seed) => {
      const check = async (path: string, body?: object) => {
        const { status } = await send(method, path, tokens[access], JSON.stringify(body));
        expect(status, `${method} ${path} ${JSON.stringify(body)}`).toBeOneOf([200, 201, 400, 404, 409]);
      };
      if (pattern.includes(':name')) for (const name of names) await check(pattern.replace(':name', name));
      const fields = Object.keys(input?.shape ?? {});
      if (fields.length === 0) return;
      const { path, body } = await example({ method, path: pattern });
      for (const [field, value] of fc.sample(fc.tuple(fc.constantFrom(...fields), odd), {
        seed,
        numRuns: 15,
      })) {
        if (method === 'GET')
          await check(
            `${path}?${new URLSearchParams({ [field]: typeof value === 'string' ? value : JSON.stringify(value) })}`,
          );
        else await check(path, { ...body, [field]: value });
      }
    },
  );
});
