import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { users } from '../../packages/auth-server/src/operations/entries/users.js';
import { AuthServer, PASSWORD, TESTER } from '../support/auth-server.js';
import { accessibilityViolations, launchBrowser, openPage } from '../support/browser.js';
import { Certificates } from '../support/certificates.js';
import { GUIDE, MODES, startFront, submitPassword } from '../support/gate-recipes.js';
import { blocksOf } from '../support/manual.js';
import { freePort, Process, repository } from '../support/processes.js';
import { startProxy } from '../support/tcp-proxy.js';
import { newUser, totpCode, Visitor } from '../support/visitor.js';

const MORE_RULES = `  - { host: wiki.localhost, path: /*, roles: [Writer] }
  - { path: /media/*, allow: authenticated, credential: cookie }
`;

const certificates = new Certificates();
let auth: AuthServer;
let browser: Browser;
let dashboard: Process;
let appPort: number;

beforeAll(async () => {
  [auth, browser, appPort] = await Promise.all([AuthServer.start({ setup: {} }), launchBrowser(), freePort()]);
  dashboard = new Process('python3', [join(repository, 'test/support/dashboard.py'), String(appPort)]);
  await dashboard.printed(/Listening/);
});
afterAll(async () => {
  await Promise.all([auth.close(), browser.close(), dashboard.kill('SIGTERM')]);
  certificates.close();
});

const change = (username, fields) => auth.settled(users.update(auth.installation, TESTER, username, fields));

describe.each(MODES)('the gate $name', (mode) => {
  let url: string;
  let wiki: string;

  beforeAll(async () => {
    const rules = blocksOf(GUIDE, 'yaml')[1].replace('rules:\n', `$&${MORE_RULES}`);
    const hosts = ['dashboard.localhost', 'wiki.localhost'];
    const front = await startFront(mode, { auth, certificates, appPort, rules, hosts });
    [url, wiki] = front.urls;
    return async () => expect(await front.close()).toBe(0);
  });

  async function signedIn(path = '/', roles = ['Writer']) {
    const username = `u-${randomBytes(4).toString('hex')}`;
    const person = {
      username,
      name: 'Zoë <b>',
      email: `${username}@example.com`,
      email_verified: true,
      groups: ['night shift'],
    };
    await auth.apply({ users: [{ ...person, password: PASSWORD, roles }] });
    const { page, problems } = await openPage(browser, { ignoreHTTPSErrors: true });
    await page.goto(url + path);
    await submitPassword(page, username);
    await page.waitForURL(url + path);
    const seen = async () => JSON.parse(await page.locator('body').innerText());
    const cookie = async () => (await page.context().cookies(url)).find(({ name }) => name.endsWith('.0'))?.value;
    const statusOfScript = () => page.evaluate(async () => (await fetch('/data')).status);
    return { page, problems, username, seen, cookie, statusOfScript };
  }

  test('signs in, returns to the same URL, and tells the app who it is without the cookie', async () => {
    const path = `/d/a%2Fb?from=now-6h&x=a+b%26c&state=${'x'.repeat(1500)}`;
    const { page, username, seen } = await signedIn(`${path}#/runs/7`);
    await page.reload();
    expect(await seen()).toMatchObject({
      path,
      'x-principal-name': 'Zo%C3%AB%20%3Cb%3E',
      'x-principal-username': username,
      'remote-user': username,
      'x-principal-email': `${username}@example.com`,
      'x-principal-groups': 'night%20shift',
      cookie: 'theme=dark',
    });
  });

  test('shows someone who is refused who they are, and signs them out', async () => {
    const { page, problems, username, cookie } = await signedIn();
    expect((await page.goto(`${url}/admin/users`)).status()).toBe(403);
    expect(await page.locator('main').innerText()).toContain(`signed in as Zoë <b> (${username})`);
    expect(await page.locator('main').innerText()).toContain('needs the role Administrator');
    expect(await accessibilityViolations(page)).toEqual([]);
    await page.getByRole('button', { name: 'Sign out' }).click();
    await page.getByLabel('User name').waitFor();
    expect(await cookie()).toBeUndefined();
    expect(problems).toEqual([]);
    await submitPassword(page, await newUser(auth, { roles: ['Administrator'] }));
    await page.waitForURL(`${url}/admin/users`);
  });

  test('lets someone in at the next reload once they have the role', async () => {
    const { page, username } = await signedIn('/admin/users#/list');
    const [again] = await Promise.all([
      page.waitForNavigation(),
      page.getByRole('link', { name: 'Try again' }).click(),
    ]);
    expect([again.status(), page.url()]).toEqual([403, `${url}/admin/users#/list`]);
    await change(username, { roles: ['Writer', 'Administrator'] });
    expect((await page.reload()).status()).toBe(200);
  });

  test("leaves the app its own Authorization where a rule says so, and no caller's Remote-User", async () => {
    const { page, username } = await signedIn();
    const ask = (path, headers) =>
      page.evaluate(async (given) => (await fetch(given.path, given)).json(), { path, headers });
    const own = { authorization: 'MediaBrowser Token="its"', 'x-api-key': 'a', 'x-apikey': 'b' };
    expect(await ask('/media/a', own)).toMatchObject({ ...own, 'remote-user': username });
    expect(await ask('/media/a', { 'Remote-User': 'admin' })).toMatchObject({ error: 'invalid_request' });
    expect(JSON.stringify(await ask('/a', { 'X-Real-IP': 'forged', Forwarded: 'for=forged' }))).not.toContain('forged');
  });

  test('lets no cache keep a response that carries a new cookie', async () => {
    const { page, username, cookie } = await signedIn();
    const responses = [];
    page.on('response', (response) => responses.push(response));
    const load = () =>
      page.evaluate(async () => (await fetch(`/assets/${Math.random()}`)).headers.get('cache-control'));
    expect(await load()).toBe('public, max-age=3600');
    const before = await cookie();
    await change(username, { roles: [] });
    await expect.poll(async () => (await load()) && (await cookie())).not.toBe(before);
    const withCookie = (await Promise.all(responses.map((each) => each.allHeaders()))).filter((all) =>
      all['set-cookie']?.includes('keyturn'),
    );
    expect(withCookie.map((all) => all['cache-control'])).toEqual([expect.stringContaining('no-store')]);
  });

  test('hands the browser a refreshed cookie beside the one of the app, and gives a script 401 at the end', async () => {
    const { page, username, seen, cookie, statusOfScript } = await signedIn();
    const before = await cookie();
    await page.context().clearCookies({ name: 'theme' });
    await users.update(auth.installation, TESTER, username, { roles: ['Reader'] });
    await expect.poll(async () => (await page.reload()) && (await seen())['x-principal-roles']).toBe('Reader');
    expect(await cookie()).not.toBe(before);
    expect((await page.context().cookies(url)).map(({ name }) => name)).toContain('theme');

    expect(await statusOfScript()).toBe(200);
    await users.update(auth.installation, TESTER, username, { disabled: true });
    await expect.poll(statusOfScript).toBe(401);
    await page.reload();
    await page.getByLabel('User name').waitFor();
  });

  test('serves a second host by its own rules, with one password', async () => {
    const writer = await signedIn();
    await writer.page.goto(`${wiki}/start`);
    expect(await writer.seen()).toMatchObject({ path: '/start', 'x-principal-roles': 'Writer' });
    const other = await signedIn('/', []);
    expect((await other.page.goto(`${wiki}/start`)).status()).toBe(403);
    // Traefik has no router for it.
    expect((await other.page.goto(url.replace('dashboard', 'unnamed'))).status()).toBe(
      mode.proxy === 'traefik' ? 404 : 403,
    );
  });
});

describe('signing in at the gate', () => {
  async function start(options = {}, mode = MODES[0]) {
    const front = await startFront(mode, { auth, certificates, appPort, ...options });
    onTestFinished(front.close);
    return { ...front, ...(await openPage(browser, { ignoreHTTPSErrors: true })) };
  }

  test('six waiting tabs each reach their page', async () => {
    const { url, page } = await start();
    const username = await newUser(auth);
    const tabs = [];
    for (let tab = 0; tab < 6; tab++) {
      tabs.push(await page.context().newPage());
      await tabs[tab].goto(`${url}/tab/${tab}#part`);
    }
    for (const [index, tab] of tabs.entries()) {
      await (index % 2 === 0 ? submitPassword(tab, username) : tab.reload());
      await tab.waitForURL(`${url}/tab/${index}#part`);
    }
    for (const tab of tabs) expect((await tab.reload()).status()).toBe(200);
  });

  test('a fragment outlasts a wrong password and a second factor', async () => {
    const { url, page } = await start();
    const username = await newUser(auth);
    const { secret } = await (await Visitor.signedIn(auth, username)).enrol();
    await page.goto(`${url}/ui#/runs/7?a=b%20c`);
    await submitPassword(page, 'nobody');
    await page.getByRole('alert').waitFor();
    await submitPassword(page, username);
    await page
      .locator('[name=code]')
      .first()
      .fill(totpCode(auth, secret, 30_000));
    await page.getByRole('button', { name: 'Continue' }).click();
    await page.waitForURL(`${url}/ui#/runs/7?a=b%20c`);
  });

  test('someone who lacks the role of the scope is told so, and gets in once they have it', async () => {
    const { url, page } = await start();
    const api = {
      name: 'dashboard',
      audience: 'https://dashboard.example',
      scopes: [{ name: 'dashboard', roles: ['Staff'] }],
    };
    await auth.apply({ apis: [api] });
    const username = await newUser(auth);
    await page.goto(`${url}/reports`);
    await submitPassword(page, username);
    await page.getByRole('button', { name: 'Sign out' }).waitFor();
    expect(await page.locator('main').innerText()).toMatch(
      new RegExp(`signed in as ${username}.*needs the role Staff`),
    );
    expect(await accessibilityViolations(page)).toEqual([]);
    await change(username, { roles: ['Staff'] });
    await page.reload();
    await page.waitForURL(`${url}/reports`);
  });

  test.each(MODES.filter(({ isReverseProxy, proxy }) => !(isReverseProxy && proxy)))(
    'while Keyturn is down, a browser gets a page with a way on, $name',
    async (mode) => {
      const link = await startProxy({ host: '127.0.0.1', port: auth.server.port });
      const { url, page } = await start({ env: { GATE_ISSUER_INTERNAL_URL: `http://127.0.0.1:${link.port}` } }, mode);
      const username = await newUser(auth);
      await page.goto(url);
      await submitPassword(page, username);
      await page.waitForURL(url);
      await page.goto('about:blank');
      // That ends the token, and once the gate has heard so, it needs Keyturn for a new one.
      await change(username, { roles: [] });
      await page.waitForTimeout(1_000);
      link.set('refuse');
      expect((await page.goto(url)).status()).toBe(503);
      expect(await page.locator('main').innerText()).toContain('Your sign-in cannot be checked right now');
      link.set('open');
      await expect.poll(async () => (await page.reload()).status()).toBe(200);
    },
  );
});
