import { join } from 'node:path';
import { decodeProtectedHeader } from 'jose';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { maintainKeys, revokeKeys, rotateKeys } from '../../packages/auth-server/src/model/keys/manage.js';
import { apiKeys, revokeApiKey } from '../../packages/auth-server/src/operations/entries/api-keys.js';
import { describeKeys } from '../../packages/auth-server/src/operations/keys/overview.js';
import { recordEvents } from '../../packages/auth-server/src/platform/audit/store.js';
import { DAY } from '../../packages/auth-server/src/platform/time.js';
import { AuthServer, BILLING, basic, PASSWORD, secretOf } from '../support/auth-server.js';
import { accessibilityViolations, launchBrowser, openPage } from '../support/browser.js';
import { guardOf, statusOf } from '../support/guards.js';
import { blocksOf } from '../support/manual.js';
import { environment, freePort, Process, repository, run } from '../support/processes.js';
import { BROWSER_SETUP, CALLBACK, codeRequest, Visitor } from '../support/visitor.js';

const PHONE = { width: 360, height: 740 };
const DESKTOP = { width: 1200, height: 800 };
const [contacts, billing] = BROWSER_SETUP.apis;
const SETUP = {
  apis: [contacts, { ...billing, signing_alg: 'RS256', token_ttl: '1d' }],
  clients: BROWSER_SETUP.clients,
  users: [...BROWSER_SETUP.users, { username: 'admin', password: PASSWORD, roles: ['keyturn:admin'] }],
};

let browser: Browser;
let auth: AuthServer;

beforeAll(async () => {
  [browser, auth] = await Promise.all([launchBrowser(), AuthServer.start({ setup: SETUP })]);
});
afterAll(async () => {
  await browser?.close();
  await auth?.close();
});

const follow = (page: Page, name: string) => page.getByRole('link', { name, exact: true }).click();
const shows = (page: Page, name: string) => page.getByRole('heading', { name, exact: true }).waitFor();
const says = (page: Page, text: string) =>
  page.locator('[role=status], [role=alert]').filter({ hasText: text }).waitFor();
const fact = (page: Page, name: string) => page.locator(`dt:text-is("${name}") + dd > :first-child`).innerText();
const tick = (page: Page, group: string, name: string) =>
  page.getByRole('group', { name: group }).getByRole('checkbox', { name }).check();
const kidOf = (token: string) => decodeProtectedHeader(token).kid;
const newToken = async () => (await auth.clientToken()).body.access_token;

async function submit(page: Page, name: string, fields: Record<string, string> = {}) {
  for (const [label, value] of Object.entries(fields)) await page.getByLabel(label, { exact: true }).fill(value);
  await page.getByRole('button', { name, exact: true }).click();
  await page.waitForLoadState();
}

/** Presses the button, and then the same one on the page that asks. */
async function confirm(page: Page, name: string) {
  await submit(page, name);
  await shows(page, 'What this ends');
  await submit(page, name);
}

async function openConsole(options = {}, server = auth) {
  const opened = await openPage(browser, { viewport: DESKTOP, ...options });
  await opened.page.goto(`${server.url}/console`);
  await submit(opened.page, 'Sign in', { 'User name or e-mail address': 'admin', Password: PASSWORD });
  await shows(opened.page, 'Overview');
  return opened;
}

test('the Back button does not give back a role that someone else has removed', async () => {
  await auth.cli(['users', 'create', 'former', '--roles', 'keyturn:admin']);
  const { page } = await openConsole();
  await page.goto(`${auth.url}/console/users/edit?entry=former`);
  await page.goto(`${auth.url}/console/users`);
  await auth.cli(['users', 'remove-role', 'former', 'keyturn:admin']);
  await page.goBack();
  await submit(page, 'Save', { 'Display name': 'Former' });
  await says(page, 'Saved.');
  const { stdout } = await auth.cli(['users', 'show', 'former', '--json']);
  await auth.cli(['users', 'delete', 'former']);
  expect(JSON.parse(stdout)).toMatchObject({ name: 'Former', roles: [] });
});

test('rotating changes the key once, even after a reload, and revoking ends its tokens at a guard', async () => {
  const guard = guardOf(auth, { instance: 'contacts-1' });
  const old = await newToken();
  const { page, problems } = await openConsole();
  await follow(page, 'Signing keys');
  const life = (token: string) => page.getByRole('listitem').filter({ hasText: kidOf(token) });
  const instanceRow = async () => {
    await page.reload();
    return (await page.getByRole('row').filter({ hasText: 'contacts-1' }).allInnerTexts()).join();
  };
  expect(await life(old).innerText()).toContain('current');
  await expect.poll(instanceRow).toMatch(/connected.*\d:\d\d.*next\s*current$/s);

  await follow(page, 'Rotate');
  await submit(page, 'Rotate now');
  await says(page, 'signs now');
  const fresh = await newToken();
  await page.reload();
  await shows(page, 'This form was already sent');
  await follow(page, 'Continue');
  await expect.poll(instanceRow).toMatch(/next\s*current\s*retired$/);
  expect(kidOf(await newToken())).toBe(kidOf(fresh));
  expect([await life(old).innerText(), await life(fresh).innerText()]).toEqual([
    expect.stringContaining('retired'),
    expect.stringContaining('current'),
  ]);
  expect(await statusOf(guard, old)).toBe(200);

  await follow(page, 'Rotate');
  await submit(page, 'Rotate safely');
  await says(page, 'is scheduled for');
  expect(await page.getByText('Takes over at').first().innerText()).toMatch(/in (23h|1d)/);

  await follow(page, `Revoke ${kidOf(old)}`);
  await submit(page, 'Revoke');
  await says(page, 'a retired key, is revoked');
  await expect.poll(() => statusOf(guard, old)).toBe(401);
  expect(await statusOf(guard, fresh)).toBe(200);

  await follow(page, 'Explain a token');
  await submit(page, 'Explain', { 'Access or refresh token': `Bearer ${fresh}\n` });
  await says(page, 'This token is valid');
  expect(await fact(page, 'client_id')).toBe('reports');
  await submit(page, 'Explain', { 'Access or refresh token': old });
  await says(page, 'by user:admin');
  expect(page.url() + (await page.content())).not.toContain(old);

  await follow(page, 'Audit log');
  await submit(page, 'Search', { Event: 'key.revoked', Actor: 'user:admin', Since: '1h' });
  await expect.poll(() => page.locator('tbody tr').allInnerTexts()).toEqual([expect.stringContaining(kidOf(old))]);
  expect(problems).toEqual([]);
});

test('an API, a service, a user and an API key are made, used, changed and ended, without JavaScript', async () => {
  const { page } = await openConsole({ javaScriptEnabled: false });
  const begin = async (...links: string[]) => {
    for (const link of links) await follow(page, link);
  };
  const finish = async (button: string, fields: Record<string, string>, secret: string) => {
    await submit(page, button, fields);
    const value = await fact(page, secret);
    await follow(page, 'Continue');
    expect(await page.content()).not.toContain(value);
    return value;
  };
  await begin('APIs', 'Add an API');
  const scopes = { 'Scope 1': 'orders:read', 'Scope 2': 'orders:write', 'Only for roles 2': 'Clerk' };
  const secret = await finish('Create', { Name: 'orders', Audience: 'https://orders.example', ...scopes }, 'Secret');
  await page.locator('summary', { hasText: 'Tokens' }).click();
  await submit(page, 'Save', { 'Token lifetime': '5m' });
  await says(page, 'Saved');

  await begin('Apps', 'Add an app', 'Service');
  expect(await page.getByLabel('Redirect URIs').count()).toBe(0);
  for (const scope of ['orders:read', 'orders:write']) await tick(page, 'Scopes', scope);
  const first = await finish('Create', { 'Client id': 'shop' }, 'Client secret');
  await page.getByText('Type and sign-in').click();
  await tick(page, 'Grant types', "Users' passwords");
  await submit(page, 'Save');
  await follow(page, 'Rotate secret');
  await page.getByLabel('Overlap').fill('0');
  await confirm(page, 'Rotate secret');
  const client_secret = await fact(page, 'Secret');
  const token = (fields = {}) =>
    auth.post('/token', { grant_type: 'client_credentials', client_id: 'shop', client_secret, ...fields });
  expect((await token({ client_secret: first })).status).toBe(401);
  expect((await token()).body.expires_in).toBe(300);

  await begin('Users', 'Invite someone');
  const password = await finish('Create with a password', { 'User name': 'clerk' }, 'Password');
  const signIn = () => token({ grant_type: 'password', username: 'clerk', password });
  expect((await signIn()).body.scope).toBe('orders:read');
  await tick(page, 'Roles', 'Clerk');
  await submit(page, 'Save');
  await says(page, 'Saved');
  expect((await signIn()).body.scope).toBe('orders:read orders:write');

  await begin('API keys', 'Add an API key');
  await page.getByLabel('API', { exact: true }).selectOption('orders');
  await tick(page, 'Scopes', 'orders:read');
  const api_key = await finish('Create', { 'Owning user': 'clerk' }, 'Key');
  const trade = () =>
    auth.post('/credential-exchange', { api_key }, { authorization: `Basic ${btoa(`orders:${secret}`)}` });
  expect((await trade()).status).toBe(200);
  await confirm(page, 'Revoke');
  await says(page, 'Done');
  expect((await trade()).status).toBe(400);

  await follow(page, 'Users');
  await submit(page, 'Search', { 'Name or address': 'ler' });
  await follow(page, 'clerk');
  await confirm(page, 'Disable');
  await says(page, 'Done');
  expect((await signIn()).status).toBe(400);
  await confirm(page, 'Delete');
  await says(page, 'The user is deleted');
  expect(await page.getByRole('link', { name: 'clerk' }).count()).toBe(0);
});

test("on an empty installation, the next steps lead to an invited user's call to a pasted API", async () => {
  const server = await AuthServer.forTest({ setup: { users: SETUP.users.slice(-1) } });
  const { page, problems } = await openConsole({ permissions: ['clipboard-read', 'clipboard-write'] }, server);
  const copy = async (what: string) => {
    await page.getByRole('button', { name: `Copy ${what}`, exact: true }).click();
    await page.getByRole('button', { name: `Copied ${what}`, exact: true }).waitFor();
    return page.evaluate<string>('navigator.clipboard.readText()');
  };
  await inspect(page, 'start-empty');
  for (const name of ['Apps', 'Providers', 'Overview']) {
    await follow(page, name);
    await shows(page, name);
    await photograph(page, `${name}-empty`);
  }

  await follow(page, 'Add an API');
  await submit(page, 'Create', { Name: 'notes', Audience: 'https://notes.example', 'Scope 1': 'notes:read' });
  await inspect(page, 'api-created');
  const port = await freePort();
  const args = ['--input-type=module', '--eval', await copy('the code')];
  const api = new Process(process.execPath, args, { cwd: repository, env: environment({ PORT: String(port) }) });
  onTestFinished(() => void api.child.kill());

  for (const link of ['Overview', 'Invite someone']) await follow(page, link);
  await submit(page, 'Invite', { 'User name': 'dana', 'Add roles': 'Staff, Finance' });
  const dana = new Visitor(server);
  await (await dana.open(await copy('Link'))).press('Set password', { new_password: PASSWORD, repeated: PASSWORD });

  for (const link of ['Overview', 'Add an app', 'Web app']) await follow(page, link);
  await tick(page, 'Scopes', 'notes:read');
  await submit(page, 'Create', { 'Client id': 'wiki', 'Add allowed roles': 'Legal' });
  await says(page, 'Please correct: Redirect URIs');
  await inspect(page, 'client-new-refused');
  await submit(page, 'Create', { 'Redirect URIs': CALLBACK });
  await inspect(page, 'client-created');
  expect(await copy('Issuer')).toBe(server.issuer);
  const authorization = basic('wiki', await copy('Client secret'));

  const request = codeRequest(server, { client_id: 'wiki', scope: 'openid notes:read' });
  expect((await dana.open(request.path)).status).toBe(403);
  await follow(page, 'Continue');
  await expect.poll(() => page.reload().then(() => page.getByRole('link', { name: 'Allowed roles' }).count())).toBe(1);
  await tick(page, 'Allowed roles', 'Finance');
  await submit(page, 'Save');
  await says(page, 'Saved');

  const { code } = (await dana.approve(request.path)).params;
  const { access_token } = (await server.post('/token', { ...request.exchange, code }, { authorization })).body;
  const call = (token) =>
    fetch(`http://127.0.0.1:${port}/`, { headers: { authorization: `Bearer ${token}` } }).then(
      ({ status }) => status,
      String,
    );
  await expect.poll(() => call(access_token)).toBe(200);
  expect(await call('forged')).toBe(401);

  for (const link of ['API keys', 'Add an API key']) await follow(page, link);
  await tick(page, 'Scopes', 'notes:read');
  await submit(page, 'Create', { 'Owning user': 'dana' });
  await inspect(page, 'api-key-created');
  const headers = { [await copy('Header')]: await copy('Key') };
  expect((await fetch(`http://127.0.0.1:${port}/`, { headers })).status).toBe(200);
  expect(problems).toEqual([]);
});

test('the code for an API that requires DPoP asks for DPoP', async () => {
  const { page } = await openConsole();
  await page.goto(`${auth.url}/console/apis/new`);
  await page.getByText('Tokens', { exact: true }).click();
  await page.getByLabel('Requires DPoP').check();
  await submit(page, 'Create', { Name: 'bound', Audience: 'https://bound.example' });
  const port = await freePort();
  const args = ['--input-type=module', '--eval', await page.locator('pre').innerText()];
  const api = new Process(process.execPath, args, { cwd: repository, env: environment({ PORT: String(port) }) });
  onTestFinished(() => void api.child.kill());
  const challenge = () =>
    fetch(`http://127.0.0.1:${port}/`).then(({ headers }) => headers.get('www-authenticate'), String);
  await expect.poll(challenge).toContain('DPoP');
});

test("the audit log reads a time in the browser's zone", async () => {
  const entry = (subject: string, at: string) => ({ at: new Date(at), event: 'user.deleted', actor: 'zoned', subject });
  await recordEvents(auth.installation.db, [entry('early', '2099-01-30T14:00Z'), entry('late', '2099-01-30T16:00Z')]);
  const { page, problems } = await openConsole({ timezoneId: 'Asia/Tokyo' });
  await follow(page, 'Audit log');
  const subjectsSince = async (Since: string) => {
    await Promise.all([page.waitForEvent('load'), submit(page, 'Search', { Actor: 'zoned', Since })]);
    return page.locator('[data-label=Subject]').allInnerTexts();
  };
  expect(await subjectsSince('2099-01-31')).toEqual(['late']);
  expect(await subjectsSince('2099-01-30 22:30')).toEqual(['late', 'early']);
  expect(await subjectsSince('2099-01-30T15:00Z')).toEqual(['late']);
  expect(problems).toEqual([]);
});

test('a long user name pushes no column out of view', async () => {
  const username = `${'long'.repeat(50)}@example.com`;
  await auth.apply({ users: [{ username, email: username, password: PASSWORD, roles: ['Editor'] }] });
  await apiKeys.create(
    auth.installation,
    { name: `user:${username}` },
    { api: 'contacts', user: username, scope: 'contacts:read' },
  );
  const { page } = await openConsole({ viewport: { width: 1280, height: 800 } });
  for (const name of ['Users', 'API keys', 'Audit log']) {
    await follow(page, name);
    await shows(page, name);
    await photograph(page, `${name}-long`);
    expect.soft(await page.locator('.scroll').evaluate((table) => table.scrollWidth - table.clientWidth), name).toBe(0);
  }
});

test('HTML in names stays text', async () => {
  const odd = `"'></textarea></title><i id=injected>x</i>`;
  await auth.apply({
    clients: [{ client_id: odd, client_name: odd, grant_types: ['client_credentials'] }],
    users: [{ username: odd, name: odd, password: PASSWORD, roles: [odd] }],
  });
  guardOf(auth, { instance: odd });
  await expect.poll(async () => JSON.stringify(await describeKeys(auth.installation))).toContain('injected');
  const { page, problems } = await openConsole();
  const staysText = async () => {
    await page.locator('main').filter({ hasText: odd }).waitFor();
    expect(await page.locator('#injected').count()).toBe(0);
  };
  const entry = new URLSearchParams({ entry: odd });
  for (const path of [
    '/keys',
    '/clients',
    `/clients/preview?${entry}&user=${encodeURIComponent(odd)}`,
    '/users',
    `/clients/edit?${entry}`,
    `/users/edit?${entry}`,
    `/users/delete?${entry}`,
    `/apis/edit?${entry}`,
    `/audit?subject=${encodeURIComponent(odd)}`,
  ]) {
    await page.goto(`${auth.url}/console${path}`);
    await staysText();
  }
  const part = (json: object) => Buffer.from(JSON.stringify(json)).toString('base64url');
  await follow(page, 'Explain a token');
  await submit(page, 'Explain', {
    'Access or refresh token': `${part({ alg: 'ES256', kid: odd })}.${part({ [odd]: odd })}.x`,
  });
  await staysText();
  expect(problems).toEqual([]);
});

test("the manual's commands call the admin API", async () => {
  const [, , commands] = blocksOf('operations/admin.md', 'sh', { 4000: auth.server.port });
  const script = `keyturn() { node ${repository}/bin/keyturn.js "$@"; }\n${commands}`;
  const output = await run('bash', ['-ec', script], { env: environment(auth.env) });
  expect(output).toMatch(/"action":"created".*"event":"user.created","actor":"client:ops","subject":"support"/);
});

/** An installation that has run for a while, with two algorithms and keys in every state. */
async function livedIn() {
  const server = await AuthServer.forTest({ setup: SETUP, env: { KEYTURN_KEY_ROTATION: '7d' } });
  await server.advance(7 * DAY);
  await server.change(maintainKeys);
  await server.advance(4 * DAY);
  await server.change((change) => rotateKeys(change, { force: false, alg: 'RS256' }));
  await server.advance(DAY / 3);
  const leaked = kidOf((await server.clientToken()).body.access_token);
  await server.change((change) => revokeKeys(change, { kid: leaked }));

  const actor = { name: 'cli:root' };
  const newKey = (description: string) =>
    apiKeys.create(server.installation, actor, {
      api: 'contacts',
      user: 'editor',
      scope: 'contacts:read',
      description,
      expires_in: '10d',
    });
  const [key, spent] = [await newKey('Nightly export'), await newKey('Old laptop')];
  await server.change((change) => revokeApiKey(change, spent.name));
  const events = Array.from({ length: 14 }, (_, day) => day).flatMap((day) => {
    const entry = { at: new Date(server.now - (13 - day) * DAY), actor: 'anonymous' };
    return [
      { ...entry, event: 'sign_in.succeeded', details: { count: day % 7 > 4 ? 30 : 180 + ((day * 37) % 90) } },
      { ...entry, event: 'sign_in.failed', details: { reason: 'wrong password', count: 4 + ((day * 11) % 23) } },
    ];
  });
  await recordEvents(server.installation.db, events);
  const visitor = new Visitor(server, { 'user-agent': 'Windows Firefox/140' });
  await visitor.tokens('editor');
  for (const fields of [{ redirect_uri: 'https://web.example/login' }, { scope: 'keyturn:read' }])
    await visitor.open(codeRequest(server, fields).path);
  await server.apply({
    providers: [{ name: 'corp', type: 'ldap', url: `ldap://127.0.0.1:${await freePort()}`, user_base: 'dc=example' }],
  });
  for (const instance of ['contacts-1', 'contacts-2']) guardOf(server, { instance });
  guardOf(server, {
    instance: 'billing-1',
    audience: BILLING,
    credentials: { name: 'billing', secret: secretOf('billing') },
  });
  const holders = async () =>
    (await describeKeys(server.installation))
      .filter(({ state }) => state === 'next')
      .flatMap(({ instances }) => instances.filter((each) => each.holds_key));
  await expect.poll(holders).toHaveLength(3);
  return { server, key: key.name, spent: spent.name };
}

/** Set SCREENSHOTS to a folder to keep a picture of each page. */
async function photograph(page: Page, name: string) {
  const folder = process.env.SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `console-${name}.png`), fullPage: true });
}

async function inspect(page: Page, name: string) {
  const looks = { dark: PHONE, light: DESKTOP };
  for (const [colorScheme, viewport] of Object.entries(looks)) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    await photograph(page, `${name}-${colorScheme}`);
    expect.soft(await accessibilityViolations(page), `${name}, ${colorScheme}`).toEqual([]);
    expect
      .soft(await page.evaluate('document.documentElement.scrollWidth'), `${name}, ${colorScheme}`)
      .toBe(viewport.width);
  }
}

test('every page is accessible in light and dark, and fits a phone', async () => {
  const { server, key, spent } = await livedIn();
  const { page, problems } = await openConsole({}, server);
  const paths = {
    start: '',
    keys: '/keys',
    providers: '/providers',
    'client-kinds': '/clients/new',
    preview: '/clients/preview?entry=web&user=reader',
    'user-new': '/users/new',
    rotate: '/keys/rotate',
    apis: '/apis',
    api: '/apis/edit?entry=contacts',
    clients: '/clients',
    client: '/clients/edit?entry=web',
    users: '/users',
    user: '/users/edit?entry=editor',
    'api-keys': '/api-keys',
    'api-key': `/api-keys/edit?entry=${key}`,
    'api-key-revoked': `/api-keys/edit?entry=${spent}`,
    'api-key-new': '/api-keys/new',
    audit: '/audit',
  };
  for (const [name, path] of Object.entries(paths)) {
    await page.goto(`${server.url}/console${path}`);
    await inspect(page, name);
  }
  await page.goto(`${server.url}/console/clients/edit?entry=web`);
  for (const fold of await page.locator('summary').all()) await fold.click();
  await inspect(page, 'client-unfolded');
  await submit(page, 'Delete');
  await inspect(page, 'confirm');
  const { access_token } = (await server.signIn()).body;
  for (const [name, path, button, fields, notice] of [
    ['token', '/token', 'Explain', { 'Access or refresh token': access_token }, 'is valid'],
    ['secret', '/clients/rotate-secret?entry=web', 'Rotate secret', {}, 'Done'],
    ['revoke', '/keys/revoke', 'Revoke', {}, 'is revoked'],
  ] as const) {
    await page.goto(`${server.url}/console${path}`);
    await inspect(page, name);
    await submit(page, button, fields);
    await says(page, notice);
    await inspect(page, `${name}-done`);
  }
  await page.goto(`${server.url}/console/clients/rotate-secret?entry=web`);
  await submit(page, 'Rotate secret');
  await shows(page, 'What this ends');
  await inspect(page, 'secret-again');
  expect(problems).toEqual([]);
});
