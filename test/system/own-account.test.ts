import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import Koa from 'koa';
import { chromium } from 'playwright-core';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { programPath } from '../../bench/src/programs.js';
import { users } from '../../packages/auth-server/src/operations/entries/users.js';
import { koaGuard } from '../../packages/resource-server/src/adapters/koa.js';
import { createGuard } from '../../packages/resource-server/src/index.js';
import { AuthServer, CONTACTS, PASSWORD, SETUP, secretOf } from '../support/auth-server.js';
import { accessibilityViolations, doubleClick, launchBrowser, openPage } from '../support/browser.js';
import { startMailServer } from '../support/mail-server.js';
import { freePort, temporaryFolder } from '../support/processes.js';
import { newUser, WEB } from '../support/visitor.js';

const [port, apiPort] = [await freePort(), await freePort()];
const [issuer, api] = [`http://localhost:${port}`, `http://127.0.0.1:${apiPort}`];
const [smtp, browser] = await Promise.all([startMailServer(), launchBrowser('chromium')]);
const auth = await AuthServer.start({
  setup: { ...SETUP, clients: [{ ...WEB, first_party: true, redirect_uris: [`${api}/auth/callback`] }] },
  env: { ...smtp.env, KEYTURN_PORT: String(port), KEYTURN_ISSUER: issuer },
});
const guard = createGuard({
  issuer,
  audience: CONTACTS,
  credentials: { name: 'contacts', secret: secretOf('contacts') },
  signIn: {
    url: api,
    clientId: 'web',
    clientSecret: secretOf('web'),
    scopes: ['contacts:read'],
    cookieSecrets: [randomUUID()],
    redirect: true,
  },
});
const app = new Koa()
  .use(koaGuard(guard).require({ scopes: ['contacts:read'] }))
  .use((ctx) => {
    ctx.body = `<h1>Contacts</h1><p>${ctx.state.principal.claims.amr.join(' ')}</p>`;
  })
  .listen(apiPort, '127.0.0.1');
await once(app, 'listening');

afterAll(async () => {
  await browser.close();
  app.close();
  await guard.close();
  await auth.close();
  await smtp.close();
});

/** A person at a browser with one of Chromium's virtual authenticators. */
async function person({ options = {}, device = {}, hasAutofill = false } = {}) {
  const { page, problems } = await openPage(browser, { viewport: { width: 800, height: 760 }, ...options });
  const devtools = await page.context().newCDPSession(page);
  await devtools.send('WebAuthn.enable');
  const built = {
    protocol: 'ctap2',
    transport: 'internal',
    hasResidentKey: true,
    hasUserVerification: true,
    isUserVerified: true,
  };
  await devtools.send('WebAuthn.addVirtualAuthenticator', { options: { ...built, ...device } });
  // The virtual authenticator would otherwise pick its passkey from the autofill at once.
  if (!hasAutofill)
    await page.addInitScript(
      'if (window.PublicKeyCredential) PublicKeyCredential.isConditionalMediationAvailable = async () => false',
    );
  const click = (name) =>
    page
      .getByRole('button', { name, exact: true })
      .or(page.getByRole('link', { name, exact: true }))
      .click();
  return {
    page,
    problems,
    click,
    async submit(name, fields) {
      for (const [label, value] of Object.entries(fields)) await page.getByLabel(label, { exact: true }).fill(value);
      await click(name);
    },
    async at(heading, picture?) {
      await page.getByRole('heading', { name: heading, exact: true }).waitFor();
      if (picture === undefined) return;
      if (options.javaScriptEnabled !== false) expect(await accessibilityViolations(page)).toEqual([]);
      if (process.env.SCREENSHOTS)
        await page.screenshot({ path: join(process.env.SCREENSHOTS, `own-${picture}.png`), fullPage: true });
    },
    async methodsAtApi() {
      await page.getByRole('heading', { name: 'Contacts' }).waitFor();
      return page.locator('p').innerText();
    },
  };
}

async function invite(username) {
  const { stdout } = await auth.cli(['users', 'invite', username, '--email', `${username}@example.com`]);
  expect(stdout).not.toContain('token=');
  return (await smtp.take(`${username}@example.com`, /invited/)).link;
}

test('from an invitation to a passkey to a protected API', async () => {
  const options = {
    permissions: ['clipboard-read', 'clipboard-write'],
    timezoneId: 'Pacific/Kiritimati',
    locale: 'en-GB',
  };
  const { page, at, click, methodsAtApi, problems } = await person({ options });
  await page.goto(await invite('dana'));
  await at('Welcome', 'invitation');
  await click('Create a passkey');
  await at('Save your recovery codes', 'codes');
  const codes = (await page.locator('.codes code').allInnerTexts()).join('\n');
  await click('Copy the codes');
  await expect.poll(() => page.evaluate('navigator.clipboard.readText()')).toContain(codes);
  const [download] = await Promise.all([page.waitForEvent('download'), click('Download')]);
  expect(await readFile(await download.path(), 'utf8')).toContain(codes);
  await click('Continue');
  await at('Your account', 'account');
  const time = page.locator('time').first();
  const local = new Date(await time.getAttribute('datetime')).toLocaleTimeString('en-GB', {
    timeZone: options.timezoneId,
    timeStyle: 'short',
  });
  expect(await time.innerText()).toContain(local);

  await click('Add a passkey');
  await at('Add a passkey', 'add-passkey');
  await click('Create a passkey');
  expect(await page.getByRole('alert').innerText()).toContain('already has a passkey');

  await page.context().clearCookies();
  await page.goto(api);
  await at('Sign in', 'sign-in');
  await click('Use a passkey');
  expect(await methodsAtApi()).toBe('hwk user mfa');
  expect(problems).toEqual([]);
});

test('a second press on "Create a passkey" before the reply makes no second passkey', async () => {
  const { page, at, click, methodsAtApi, problems } = await person();
  await page.addInitScript(() => {
    const create = navigator.credentials.create.bind(navigator.credentials);
    navigator.credentials.create = (options) => {
      localStorage.ceremonies = Number(localStorage.ceremonies ?? 0) + 1;
      return create(options);
    };
  });
  await page.goto(await invite('hal'));
  await doubleClick(page, 'Create a passkey');
  await at('Save your recovery codes');
  expect(await page.evaluate('localStorage.ceremonies')).toBe('1');

  await page.reload();
  await at('This form was already sent', 'already-sent');
  await click('Continue');
  await click('New recovery codes');
  await at('Get new recovery codes?', 'confirmation');

  await page.context().clearCookies();
  await page.goto(api);
  await click('Use a passkey');
  expect(await methodsAtApi()).toBe('hwk user mfa');
  expect(problems).toEqual([]);
});

test('an invitation that is open in two tabs makes one passkey', async () => {
  const { page, at, click } = await person();
  const link = await invite('ida');
  const other = await page.context().newPage();
  // A virtual authenticator belongs to one tab.
  await other.addInitScript(() => {
    navigator.credentials.create = () => Promise.reject(new Error('The device was asked for a second passkey.'));
  });
  await other.goto(link);
  await page.bringToFront();
  await page.goto(link);
  await click('Create a passkey');
  await at('Save your recovery codes');
  await other.getByRole('button', { name: 'Create a passkey' }).click();
  await expect.poll(() => other.title()).toContain('This link no longer works');
});

test('a page that another browser has outdated does not ask the device, which would overwrite the passkey', async () => {
  const [first, second] = [await person(), await person()];
  await second.page.addInitScript(() => {
    navigator.credentials.create = async ({ publicKey }) => {
      document.title = `Asked to spare ${publicKey.excludeCredentials.length}`;
      throw new DOMException('', 'NotAllowedError');
    };
  });
  const link = await invite('jan');
  for (const { page } of [first, second]) await page.goto(link);
  await first.click('Create a passkey');
  await first.at('Save your recovery codes');
  await second.click('Create a passkey');
  await expect.poll(() => second.page.title()).toContain('This link no longer works');

  // With a session in both, the device is told of the passkey that was added meanwhile.
  await second.page.context().addCookies(await first.page.context().cookies());
  await second.page.goto(`${issuer}/account/passkey`);
  await auth.installation.db.query(
    `insert into passkeys (id, user_id, credential_id, public_key, rp_id, transports, name, synced, signs_in_alone, created_at)
     select 'later', user_id, 'bGF0ZXI', public_key, rp_id, transports, name, synced, signs_in_alone, now() from passkeys
     where user_id = (select id from users where username_key = 'jan')`,
  );
  await second.click('Create a passkey');
  await expect.poll(() => second.page.title()).toBe('Asked to spare 2');
});

test("a synced passkey signs in from the browser's autofill", async () => {
  const device = { defaultBackupEligibility: true, defaultBackupState: true };
  const { page, at, click, methodsAtApi } = await person({ device, hasAutofill: true });
  await page.goto(await invite('eli'));
  await click('Create a passkey');
  await at('Save your recovery codes');
  await page.context().clearCookies();
  await page.goto(api);
  expect(await methodsAtApi()).toBe('swk user mfa');
});

test('a security key without a PIN is the second factor, and a password can be shown', async () => {
  const device = { protocol: 'u2f', transport: 'usb', hasResidentKey: false, hasUserVerification: false };
  const { page, at, click, submit, methodsAtApi, problems } = await person({
    device,
    options: { colorScheme: 'dark', viewport: { width: 360, height: 740 } },
  });
  const login = { 'User name or e-mail address': await newUser(auth), Password: PASSWORD };
  await page.goto(`${issuer}/account/passkey`);
  await click('Show what you typed');
  expect(await page.getByLabel('Password').getAttribute('type')).toBe('text');
  await submit('Sign in', login);
  await submit('Create a passkey', { Name: 'Blue key' });
  await click('Continue');
  await at('Your account', 'account-phone');
  await click('Add address');
  await at('Your e-mail address', 'email');
  await submit('Send link', { 'E-mail address': 'edi@straße.example' });
  await page.goto((await smtp.take('edi@straße.example', /Confirm/)).link);
  await page.getByText('edi@straße.example').waitFor();

  await page.context().clearCookies();
  await page.goto(api);
  await submit('Sign in', login);
  await at('Confirm that it is you', 'second-factor');
  await click('Use a passkey');
  expect(await methodsAtApi()).toBe('pwd hwk user mfa');
  expect(problems).toEqual([]);
});

test('from a lost passkey to a new one, by a recovery code', async () => {
  const before = await person();
  await before.page.goto(await invite('gil'));
  await before.click('Create a passkey');
  const code = await before.page.locator('.codes code').first().innerText();
  await before.page.goto(api);
  await before.methodsAtApi();

  const { page, at, click, submit, methodsAtApi, problems } = await person();
  await page.goto(api);
  await click('Use a recovery code');
  await at('Use a recovery code', 'recovery');
  await submit('Continue', { 'User name or e-mail address': 'gil@example.com', 'Recovery code': code });
  expect(await methodsAtApi()).toBe('otp');
  await page.goto(`${issuer}/account`);
  await at('Your account', 'account-recovered');
  await click('Add a passkey');
  await click('Create a passkey');
  await page.getByText('Your passkey is added.').waitFor();
  await page.context().clearCookies();
  await page.goto(api);
  await click('Use a passkey');
  expect(await methodsAtApi()).toBe('hwk user mfa');
  expect(problems).toEqual([]);
});

test('a browser that was closed and opened again signs out of the app that it had opened', async () => {
  const launch = async () => {
    const context = await chromium.launchPersistentContext(profile, { executablePath: programPath('chromium') });
    onTestFinished(() => context.close());
    return context.newPage();
  };
  const [profile, username] = [temporaryFolder(), await newUser(auth)];
  const apps = async () =>
    (await users.inspect(auth.installation, username)).ways_in.filter(({ kind }) => kind === 'app');
  const first = await launch();
  await first.goto(api);
  await first.getByLabel('User name or e-mail address').fill(username);
  await first.getByLabel('Password', { exact: true }).fill(PASSWORD);
  await first.keyboard.press('Enter');
  await first.getByRole('heading', { name: 'Contacts' }).waitFor();
  await first.context().close();

  const page = await launch();
  await page.goto(`${issuer}/account`);
  expect(await page.getByRole('heading').innerText()).toBe('Sign in');
  expect(await apps()).toHaveLength(1);
  await page.goto(`${issuer}/logout`);
  await page.getByRole('button', { name: 'Sign out' }).click();
  await page.getByRole('heading', { name: 'You are signed out' }).waitFor();
  expect(await apps()).toEqual([]);
});

test('from a forgotten password back into the app, without JavaScript', async () => {
  await newUser(auth, { email: 'fay@example.com', email_verified: true });
  const { page, at, click, submit, methodsAtApi } = await person({ options: { javaScriptEnabled: false } });
  await page.goto(api);
  await at('Sign in');
  expect(await page.getByRole('button').allInnerTexts()).toEqual(['Sign in']);
  await click('Forgot password?');
  await at('Forgot your password?', 'forgot');
  await submit('Send link', { 'User name or e-mail address': 'fay@example.com' });
  await at('Check your mail', 'forgot-sent');
  await page.goto((await smtp.take('fay@example.com', /Reset/)).link);
  await submit('Set password', { 'New password': 'a few unrelated words', 'Repeat it': 'a few unrelated words' });
  expect(await methodsAtApi()).toBe('pwd');
});
