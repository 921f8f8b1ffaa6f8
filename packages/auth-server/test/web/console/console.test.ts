import { generateKeyPairSync } from 'node:crypto';
import { decodeJwt } from 'jose';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { AuthServer, PASSWORD, TESTER } from '../../../../../test/support/auth-server.js';
import { storePasskey } from '../../../../../test/support/authenticator.js';
import { query } from '../../../../../test/support/database.js';
import { BROWSER_SETUP, newUser, totpCode, Visitor } from '../../../../../test/support/visitor.js';
import { apiKeys } from '../../../src/operations/entries/api-keys.js';
import { apis } from '../../../src/operations/entries/apis.js';
import { clients } from '../../../src/operations/entries/clients.js';
import { users } from '../../../src/operations/entries/users.js';
import { consolePages } from '../../../src/web/console/pages.js';

const ADMIN = { roles: ['keyturn:admin'] };
const PAGES = consolePages({ installation: {} }).map(({ method, path }) => [method, path]);

let auth: AuthServer;
let name: string;
let admin: Visitor;
let outsider: Visitor;
let halfway: Visitor;
let count = 0;

beforeAll(async () => {
  auth = await AuthServer.start({ setup: BROWSER_SETUP });
  name = await newUser(auth, ADMIN);
  admin = await Visitor.signedIn(auth, name);
  outsider = await Visitor.signedIn(auth, await newUser(auth, { roles: ['Administrator', 'Keyturn:Admin'] }));
  const careful = await newUser(auth, ADMIN);
  await (await Visitor.signedIn(auth, careful)).enrol();
  halfway = await Visitor.signedIn(auth, careful);
});
afterAll(() => auth.close());

const csrfOf = async (visitor: Visitor) => (await visitor.open('/account')).form('Sign out').fields.csrf;
const lastEntry = async () => (await query(auth.env.DATABASE_URL, 'select max(id) from audit_events'))[0].max;
const actorsAfter = (id: string) =>
  query(auth.env.DATABASE_URL, 'select distinct actor, address from audit_events where id > $1', [id]);
const edit = (section: string, entry: string) =>
  admin.open(`/console/${section}/edit?${new URLSearchParams({ entry })}`);

const save = (tab, typed = {}) => tab.press('Save', typed);

const NEW = {
  apis: (id) => [apis, { name: id, audience: id }],
  clients: (id) => [clients, { client_id: id, grant_types: ['client_credentials'], scope: 'contacts:read' }],
  users: (id) => [users, { username: id }],
  'api-keys': () => [apiKeys, { api: 'contacts', user: 'reader', scope: 'contacts:read' }],
};

/** Fields with which a page succeeds, on an entry of its own. */
async function example(path: string) {
  const [, , section, step] = path.split('/');
  if (section === 'token') return { token: (await auth.clientToken()).body.access_token };
  if (!(section in NEW) || step === undefined) return { all: 'yes' };
  const [resource, fields] = NEW[section](`entry${count++}`);
  if (step === 'new') return { ...fields, kind: 'custom' };
  const entry = (await resource.create(auth.installation, TESTER, fields)).name;
  if (step === 'remove-passkeys') await storePasskey(auth, entry);
  if (step === 'reset-second-factor') {
    await users.update(auth.installation, TESTER, entry, { password: PASSWORD });
    await (await Visitor.signedIn(auth, entry)).enrol();
  }
  if (step === 'enable') await resource.update(auth.installation, TESTER, entry, { disabled: true });
  const edits = { token_ttl: '1m', client_name: 'New', name: 'New', description: 'New' };
  if (!step.startsWith('end-')) return { entry, confirmed: 'yes', ...edits };
  await users.update(auth.installation, TESTER, entry, { password: PASSWORD });
  const { id_token } = await new Visitor(auth).tokens(entry);
  return { entry, confirmed: 'yes', id: step === 'end-access' ? 'web' : decodeJwt(id_token).sid };
}

test.each(PAGES)('%s %s is for administrators who have finished signing in', async (method, path) => {
  const fields = await example(path);
  const request = (visitor: Visitor, csrf?: string, headers = {}, target = path) =>
    method === 'GET'
      ? visitor.open(`${target}?${new URLSearchParams(fields)}`)
      : visitor.post(target, { ...fields, csrf }, headers);
  const [csrf, outsidersCsrf] = [await csrfOf(admin), await csrfOf(outsider)];
  const before = await lastEntry();

  expect((await request(new Visitor(auth), csrf)).url.pathname).toBe('/sign-in');
  expect((await request(halfway, csrf)).url.pathname).toBe('/sign-in/code');
  expect(await request(outsider, outsidersCsrf)).toMatchObject({ status: 403, heading: 'For administrators only' });
  for (const other of [path.toUpperCase(), path.replace(/[a-z](?=[a-z]*$)/, (letter) => letter.toUpperCase())])
    expect((await request(admin, csrf, {}, other)).status).toBe(404);
  if (method === 'POST') {
    const forgeries = [
      [],
      [outsidersCsrf],
      [csrf, { origin: 'https://other.example' }],
      [csrf, { 'sec-fetch-site': 'same-site' }],
    ];
    for (const forgery of forgeries) expect((await request(admin, ...forgery)).status).toBe(403);
  }
  expect(await actorsAfter(before)).toEqual([]);

  const tab = await request(admin, csrf);
  expect(tab).toMatchObject({
    status: 200,
    alert: undefined,
    headers: { 'cache-control': 'no-store', 'x-frame-options': 'DENY' },
  });
  expect(tab.all('[aria-current]')).toHaveLength(1);
  const changes = method === 'POST' && path !== '/console/token';
  expect(await actorsAfter(before)).toEqual(changes ? [{ actor: `user:${name}`, address: '127.0.0.1' }] : []);
});

test('odd input never causes a 500', async () => {
  const csrf = await csrfOf(admin);
  const fields = [
    'entry',
    'after',
    'kid',
    'token',
    'since',
    'before',
    'event',
    'scopes',
    'roles',
    'jwks',
    'overlap',
    'ttl',
    'kind',
    'search',
    'role',
    'user',
    'scope',
    'workloads',
    'attributes.0.name',
    'roles.other',
    'id',
  ];
  for (const odd of ['', '\0', '\u202e\n<', 'x'.repeat(1500), 'a | [1', '9'.repeat(20)]) {
    const all = Object.fromEntries(fields.map((field) => [field, odd]));
    const requests = PAGES.filter(([, path]) => path !== '/console/keys/rotate').map(([method, path]) =>
      method === 'GET' ? admin.open(`${path}?${new URLSearchParams(all)}`) : admin.post(path, { ...all, csrf }),
    );
    expect((await Promise.all(requests)).filter(({ status }) => status >= 500).map(({ url }) => url.pathname)).toEqual(
      [],
    );
  }
});

test('signing in, with the second factor, leads back to the page that was asked for', async () => {
  const username = await newUser(auth, ADMIN);
  const { secret } = await (await Visitor.signedIn(auth, username)).enrol();
  const asked = await (await new Visitor(auth).open('/console/users/edit?entry=editor')).signIn(username);
  const [button] = asked.all('button');
  expect((await asked.press(button, { code: totpCode(auth, secret, 30_000) })).heading).toBe('editor');
});

test('a second factor can be required of administrators', async () => {
  const strict = await auth.addReplica({ KEYTURN_SECOND_FACTOR_ROLES: 'keyturn:admin' });
  const visitor = await Visitor.signedIn(auth, await newUser(auth, ADMIN));
  visitor.auth = strict;
  const tab = await visitor.open('/console');
  expect(tab.url.pathname).toBe('/account/second-factor');
  await visitor.enrol(tab);
  expect((await visitor.open('/console')).heading).toBe('Overview');
  // The setting counts at every replica until one starts without it.
  await auth.settled(auth.addReplica());
});

test('an open form stops working when its user loses the role', async () => {
  const username = await newUser(auth, ADMIN);
  const tab = await (await (await Visitor.signedIn(auth, username)).open('/account')).follow('Console');
  const form = await (await tab.follow('Signing keys')).follow('Revoke all');
  await users.update(auth.installation, TESTER, username, { roles: [] });
  expect((await form.press('Revoke')).status).toBe(403);
});

test('saving changes only what was edited, even if someone else has changed the rest', async () => {
  const username = await newUser(auth, { name: 'Before', groups: ['staff'] });
  const tab = await edit('users', username);
  await users.update(auth.installation, TESTER, username, { roles: ['Support'] });
  expect((await save(tab, { name: '', email: ' new@mail.example ' })).all('[role=status]')).toEqual(['Saved.']);
  const user = await users.show(auth.installation.db, username);
  expect(user).toMatchObject({ roles: ['Support'], groups: ['staff'], email: 'new@mail.example' });
  expect(user.name).toBeUndefined();
});

test("adding a scope keeps the others' roles and descriptions to the letter", async () => {
  const scopes = [
    { name: 'a|b' },
    { name: 'odd:1', roles: ['CN=Staff,DC=example', 'x|y'], description: 'This | that' },
    { name: 'odd:2', description: '<Only> a description' },
    { name: 'odd:3', roles: ['Two words', 'Editor'] },
  ];
  await auth.apply({ apis: [{ name: 'odd', audience: 'odd', scopes }] });
  const tab = await edit('apis', 'odd');
  await save(tab, {
    'scopes.5.name': 'odd:4',
    'scopes.5.roles': 'Editor, Support',
    'scopes.5.description': 'The fourth ',
  });
  expect((await apis.show(auth.installation.db, 'odd')).scopes).toEqual([
    ...scopes,
    { name: 'odd:4', roles: ['Editor', 'Support'], description: 'The fourth' },
  ]);
});

test('a client can be given a public key in place of a secret', async () => {
  const jwks = generateKeyPairSync('ed25519').publicKey.export({ format: 'pem', type: 'spki' });
  const fields = {
    client_id: 'keyed',
    token_endpoint_auth_method: 'private_key_jwt',
    grant_types: 'client_credentials',
    scope: 'contacts:read',
  };
  const form = await admin.open('/console/clients/new?kind=custom');
  expect((await form.press('Create', fields)).all('details[open] #jwks-error')).toEqual([
    '“Private key” needs either “Public keys” or “Key set (JWKS) URL”, but not both.',
  ]);
  expect((await form.press('Create', { ...fields, jwks })).status).toBe(200);
  expect((await edit('clients', 'keyed')).all('#jwks')[0]).toContain('"crv":"Ed25519"');
});

test('a form that is refused says why, and keeps what was typed', async () => {
  const edited = await save(await edit('apis', 'billing'), { token_ttl: 'soon' });
  expect(edited).toMatchObject({ status: 400, alert: 'Please correct: Token lifetime.' });
  expect(edited.all('#token_ttl-error')[0]).toMatch(/^This must be a duration/);
  expect(edited.form('Save').fields.token_ttl).toBe('soon');
  expect((await save(edited, { token_ttl: '5m' })).form('Save').fields.token_ttl).toBe('5m');

  const rotated = await (await edited.follow('Rotate secret')).press('Rotate secret', { overlap: 'a while' });
  expect([rotated.status, rotated.form('Rotate secret').fields.overlap]).toEqual([400, 'a while']);
  expect(await edited.press('Delete')).toMatchObject({
    status: 409,
    alert: expect.stringContaining('terminal'),
  });
});

test('long lists and the audit log are paged, and any name can be opened', async () => {
  const ids = Array.from({ length: 60 }, (_, index) => `paged/${index} &?#%`);
  await auth.apply({ clients: ids.map((client_id) => ({ client_id, grant_types: ['client_credentials'] })) });
  const both = async (first, label, selector) => {
    const second = await first.follow(label);
    expect(second.has(label)).toBe(false);
    return [...first.all(selector), ...second.all(selector)].filter((id) => id.startsWith('paged/')).sort();
  };
  const list = await admin.open('/console/clients');
  expect(await both(list, 'Next page', 'td a')).toEqual(ids.toSorted());
  expect(await both(await admin.open('/console/audit?event=client.created&since=1h'), 'Older entries', 'td')).toEqual(
    ids.toSorted(),
  );
  expect((await list.follow(ids[0])).heading).toBe(ids[0]);
  expect((await list.press('Open', { entry: ids[59] })).heading).toBe(ids[59]);
});

test('behind a proxy, under a path, every link and form keeps that path', async () => {
  const issuer = 'https://id.example/auth';
  const proxied = await AuthServer.forTest({ env: { KEYTURN_ISSUER: issuer } });
  const visitor = await Visitor.signedIn(proxied, await newUser(proxied, ADMIN));
  for (const path of ['', '/users', '/users/edit?entry=editor', '/audit', '/token']) {
    const targets = (await visitor.open(`/console${path}`)).document.querySelectorAll('a, form');
    expect(targets.length).toBeGreaterThan(8);
    for (const { attrs } of targets) expect(attrs.href ?? attrs.action).toMatch(`${issuer}/`);
  }
});

test('an API key that has expired is marked', async () => {
  const fields = { api: 'contacts', user: 'editor', scope: 'contacts:read', expires_in: '1m' };
  const { name: id } = await apiKeys.create(auth.installation, TESTER, fields);
  expect((await edit('api-keys', id)).text).not.toContain('expired');
  await auth.advance(60_000);
  expect((await edit('api-keys', id)).text).toContain('API key expired');
});
