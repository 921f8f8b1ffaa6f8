import { join } from 'node:path';
import { decodeProtectedHeader } from 'jose';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { maintainKeys, revokeKeys, rotateKeys } from '../../packages/auth-server/src/model/keys/manage.js';
import { apiKeys, revokeApiKey } from '../../packages/auth-server/src/operations/entries/api-keys.js';
import { describeKeys } from '../../packages/auth-server/src/operations/keys/overview.js';
import { DAY } from '../../packages/auth-server/src/platform/time.js';
import { AuthServer, BILLING, PASSWORD, secretOf } from '../support/auth-server.js';
import { accessibilityViolations, launchBrowser, openPage } from '../support/browser.js';
import { guardOf, statusOf } from '../support/guards.js';
import { blocksOf } from '../support/manual.js';
import { environment, repository, run } from '../support/processes.js';
import { BROWSER_SETUP } from '../support/visitor.js';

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
const fact = (page: Page, name: string) => page.locator(`dt:text-is("${name}") + dd`).innerText();
const kidOf = (token: string) => decodeProtectedHeader(token).kid;
const newToken = async () => (await auth.clientToken()).body.access_token;

async function submit(page: Page, name: string, fields: Record<string, string> = {}) {
  for (const [label, value] of Object.entries(fields)) await page.getByLabel(label, { exact: true }).fill(value);
  await page.getByRole('button', { name, exact: true }).click();
  await page.waitForLoadState();
}

async function confirm(page: Page, name: string, fields?: Record<string, string>) {
  await follow(page, name);
  await submit(page, name, fields);
}

async function openConsole(options = {}, server = auth) {
  const opened = await openPage(browser, { viewport: DESKTOP, ...options });
  await opened.page.goto(`${server.url}/console`);
  await submit(opened.page, 'Sign in', { 'User name or e-mail address': 'admin', Password: PASSWORD });
  await shows(opened.page, 'Signing keys');
  return opened;
}

test('rotating changes the key once, even after a reload, and revoking ends its tokens at a guard', async () => {
  const guard = guardOf(auth, { instance: 'contacts-1' });
  const old = await newToken();
  const { page, problems } = await openConsole();
  const life = (token: string) => page.getByRole('listitem').filter({ hasText: kidOf(token) });
  const instanceRow = async () => {
    await page.reload();
    return (await page.getByRole('row').filter({ hasText: 'contacts-1' }).allInnerTexts()).join();
  };
  expect(await life(old).innerText()).toContain('current');
  await expect.poll(instanceRow).toMatch(/connected.*UTC\s*next\s*current$/s);

  await follow(page, 'Rotate');
  await submit(page, 'Rotate now');
  await says(page, 'signs now');
  const fresh = await newToken();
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

test('an API, a client, a user and an API key are made, used, changed and ended, without JavaScript', async () => {
  const { page } = await openConsole({ javaScriptEnabled: false });
  const create = async (section: string, noun: string, fields: Record<string, string>, secret: string) => {
    await follow(page, section);
    await follow(page, `New ${noun}`);
    await submit(page, 'Create', fields);
    const value = await fact(page, secret);
    await follow(page, 'Continue');
    expect(await page.content()).not.toContain(value);
    return value;
  };
  const audience = 'https://orders.example';
  const api = { Name: 'orders', Audience: audience, Scopes: 'orders:read\norders:write | Clerk | Change orders' };
  const secret = await create('APIs', 'API', api, 'Secret');
  await submit(page, 'Save', { 'Token lifetime': '5m' });
  await says(page, 'Saved');

  const client = {
    'Client id': 'shop',
    'Grant types': 'client_credentials\npassword',
    Scope: 'orders:read orders:write',
  };
  const first = await create('Clients', 'client', client, 'Client secret');
  await confirm(page, 'Rotate secret', { Overlap: '0' });
  const client_secret = await fact(page, 'Secret');
  const token = (fields = {}) =>
    auth.post('/token', { grant_type: 'client_credentials', client_id: 'shop', client_secret, ...fields });
  expect((await token({ client_secret: first })).status).toBe(401);
  expect((await token()).body.expires_in).toBe(300);

  const password = await create('Users', 'user', { 'User name': 'clerk' }, 'Password');
  const signIn = () => token({ grant_type: 'password', username: 'clerk', password });
  expect((await signIn()).body.scope).toBe('orders:read');
  await submit(page, 'Save', { Roles: 'Clerk' });
  await says(page, 'Saved');
  expect((await signIn()).body.scope).toBe('orders:read orders:write');

  const api_key = await create(
    'API keys',
    'API key',
    { API: 'orders', 'Owning user': 'clerk', Scope: 'orders:read' },
    'Key',
  );
  const trade = () =>
    auth.post('/credential-exchange', { api_key }, { authorization: `Basic ${btoa(`orders:${secret}`)}` });
  expect((await trade()).status).toBe(200);
  await confirm(page, 'Revoke');
  await says(page, 'Done');
  expect((await trade()).status).toBe(400);

  await follow(page, 'Users');
  await follow(page, 'clerk');
  await submit(page, 'Disable');
  await says(page, 'Saved');
  expect((await signIn()).status).toBe(400);
  await confirm(page, 'Delete');
  await says(page, 'The user is deleted');
  expect(await page.getByRole('link', { name: 'clerk' }).count()).toBe(0);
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
    '',
    '/clients',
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
  const [, commands] = blocksOf('operations/admin.md', 'sh', { 4000: auth.server.port });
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
    });
  const [key, spent] = [await newKey('Nightly export'), await newKey('Old laptop')];
  await server.change((change) => revokeApiKey(change, spent.name));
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

// KEYTURN_SCREENSHOTS names a folder for a picture of each page.
test('every page is accessible in light and dark, and fits a phone', async () => {
  const { server, key, spent } = await livedIn();
  const { page, problems } = await openConsole({}, server);
  const looks = { light: [DESKTOP, 'light'], dark: [PHONE, 'dark'] } as const;
  async function inspect(name: string) {
    for (const [look, [viewport, colorScheme]] of Object.entries(looks)) {
      await page.setViewportSize(viewport);
      await page.emulateMedia({ colorScheme });
      const folder = process.env.KEYTURN_SCREENSHOTS;
      if (folder) await page.screenshot({ path: join(folder, `${name}-${look}.png`), fullPage: true });
      expect.soft(await accessibilityViolations(page), `${name}, ${look}`).toEqual([]);
      expect.soft(await page.evaluate('document.documentElement.scrollWidth'), `${name}, ${look}`).toBe(viewport.width);
    }
  }
  const paths = {
    keys: '',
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
    await inspect(name);
  }
  const { access_token } = (await server.signIn()).body;
  for (const [name, path, button, fields, notice] of [
    ['token', '/token', 'Explain', { 'Access or refresh token': access_token }, 'is valid'],
    ['secret', '/clients/rotate-secret?entry=web', 'Rotate secret', {}, 'Done'],
    ['revoke', '/keys/revoke', 'Revoke', {}, 'is revoked'],
  ] as const) {
    await page.goto(`${server.url}/console${path}`);
    await inspect(name);
    await submit(page, button, fields);
    await says(page, notice);
    await inspect(`${name}-done`);
  }
  expect(problems).toEqual([]);
});
