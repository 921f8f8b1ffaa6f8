import { randomBytes } from 'node:crypto';
import { afterAll, describe, expect, test } from 'vitest';
import { AuthServer, PASSWORD } from '../../../../../test/support/auth-server.js';
import { Authenticator } from '../../../../../test/support/authenticator.js';
import { query } from '../../../../../test/support/database.js';
import { startMailServer } from '../../../../../test/support/mail-server.js';
import { freePort } from '../../../../../test/support/processes.js';
import {
  BROWSER_SETUP,
  codeRequest,
  DEVICE_GRANT,
  newUser,
  type Tab,
  totpCode,
  Visitor,
} from '../../../../../test/support/visitor.js';
import { createPasswordLink, inviteNewUser } from '../../../src/operations/entries/user-access.js';
import { HOUR, MINUTE } from '../../../src/platform/time.js';

const port = await freePort();
const ORIGIN = `http://localhost:${port}`;
const smtp = await startMailServer();
const auth = await AuthServer.start({
  setup: BROWSER_SETUP,
  env: { ...smtp.env, KEYTURN_PORT: String(port), KEYTURN_ISSUER: ORIGIN },
});
afterAll(async () => {
  await auth.close();
  await smtp.close();
});

const ALREADY_SENT = 'This form was already sent';
const CHOSEN = { new_password: 'a few unrelated words', repeated: 'a few unrelated words' };

const codeFor = (page: Tab) => ({ code: totpCode(auth, page.all('code').join('').replaceAll(' ', '')) });
const hrefOf = (tab: Tab, label: string) =>
  tab.document.querySelectorAll('a').find(({ text }) => text === label)?.attrs.href;
const credentialsOf = (username: string) =>
  auth.installation.db.query(
    `select password_hash, second_factor, array(select id from passkeys where user_id = users.id) as passkeys
     from users where username_key = $1`,
    [username],
  );

async function signedIn(fields = {}) {
  const username = await newUser(auth, fields);
  return { username, visitor: await Visitor.signedIn(auth, username) };
}

async function withBothFactors() {
  const user = await signedIn();
  await new Authenticator(ORIGIN).register(await user.visitor.open('/account/passkey'), { name: 'Laptop' });
  await user.visitor.enrol();
  return user;
}

describe('a form that is answered with recovery codes', () => {
  const sending =
    (page: Tab, label: string, fields = {}) =>
    (changes = {}) =>
      page.press(label, { ...fields, ...changes });
  const passkeyOn = (page: Tab) =>
    sending(page, 'Create a passkey', new Authenticator(ORIGIN).fieldsFor(page.document));
  const forms = {
    async 'a first app'() {
      const { username, visitor } = await signedIn();
      const page = await visitor.open('/account/second-factor');
      return { username, send: sending(page, 'Turn on', codeFor(page)) };
    },
    async 'another app'() {
      const { username, visitor } = await withBothFactors();
      const page = await visitor.open('/account/replace-second-factor');
      return { username, send: sending(page, 'Replace', codeFor(page)) };
    },
    async 'a first passkey'() {
      const { username, visitor } = await signedIn();
      return { username, send: passkeyOn(await visitor.open('/account/passkey')) };
    },
    async 'an invitation'() {
      const username = `invited-${randomBytes(4).toString('hex')}`;
      const { url } = await auth.change((change) => inviteNewUser(change, { username }, HOUR));
      return { username, send: passkeyOn(await new Visitor(auth).open(url)) };
    },
    async 'new codes'() {
      const { username, visitor } = await withBothFactors();
      const question = await (await visitor.open('/account')).press('New recovery codes');
      return { username, send: sending(question, 'Get new codes') };
    },
  };

  test.each(Object.keys(forms))('for %s changes nothing at a reload, and says so', async (name) => {
    const { username, send } = await forms[name]();
    expect((await send()).all('code')).toHaveLength(10);
    const before = await credentialsOf(username);
    const again = await send();
    expect(again).toMatchObject({ status: 200, heading: ALREADY_SENT });
    expect(await credentialsOf(username)).toEqual(before);
    expect((await again.follow('Continue')).heading).toBe('Your account');
  });

  test.each(Object.keys(forms))('for %s, as an earlier release showed it, still works', async (name) => {
    const { send } = await forms[name]();
    expect((await send({ form_id: undefined })).all('code')).toHaveLength(10);
  });

  test('gives one set of codes when it is sent several times at once', async () => {
    const { send } = await forms['new codes']();
    const headings = (await Promise.all([send(), send(), send()])).map(({ heading }) => heading);
    expect(headings.sort()).toEqual(['Save your recovery codes', ALREADY_SENT, ALREADY_SENT]);
  });

  test('can be sent again after it was refused', async () => {
    const { send } = await forms['a first app']();
    expect((await send({ code: 'wrong' })).status).toBe(400);
    expect((await send({ csrf: 'wrong' })).status).toBe(403);
    expect((await send()).all('code')).toHaveLength(10);
  });
});

test.each([
  ['Turn off', 'Turn off your authenticator app?', 'Turn off'],
  ['Remove', 'Remove this passkey?', 'Remove'],
  ['Remove password', 'Remove your password?', 'Remove password'],
  ['New recovery codes', 'Get new recovery codes?', 'Get new codes'],
])('"%s" asks first', async (button, heading, yes) => {
  const { username, visitor } = await withBothFactors();
  const before = await credentialsOf(username);
  const question = await (await visitor.open('/account')).press(button);
  expect(question.heading).toBe(heading);
  expect((await question.follow('Cancel')).heading).toBe('Your account');
  expect((await question.press(yes, { csrf: undefined })).status).toBe(403);
  expect(await credentialsOf(username)).toEqual(before);
  expect((await question.press(yes)).status).toBe(200);
  expect(await credentialsOf(username)).not.toEqual(before);
});

test('a question is asked again if the answer would by now turn off two-factor authentication', async () => {
  const { username, visitor } = await withBothFactors();
  const account = await visitor.open('/account');
  const [aboutApp, aboutPasskey] = [await account.press('Turn off'), await account.press('Remove')];
  expect(aboutPasskey.text).not.toContain('is then off');
  await aboutApp.press('Turn off');
  const before = await credentialsOf(username);

  const again = await aboutPasskey.press('Remove');
  expect(again.text).toContain('Two-factor authentication is then off');
  expect(await credentialsOf(username)).toEqual(before);
  await again.press('Remove');
  expect(await credentialsOf(username)).not.toEqual(before);
});

test('a form that the database failed on is not said to have worked at a reload', async () => {
  const own = await AuthServer.forTest();
  const username = await newUser(own);
  const { url } = await own.change((change) => createPasswordLink(change, username, HOUR));
  const visitor = new Visitor(own);
  const page = await visitor.open(url);
  await query(
    own.env.DATABASE_URL,
    `create function fail() returns trigger language plpgsql as $$ begin raise disk_full; end $$;
     create trigger failing before update on users execute function fail();
     create trigger failing before delete on spent_proofs execute function fail()`,
  );
  expect((await page.press('Set password', CHOSEN)).status).toBeGreaterThanOrEqual(500);
  await query(own.env.DATABASE_URL, 'drop function fail cascade');

  const { text } = await page.press('Set password', CHOSEN);
  expect(text).not.toContain('Your password is set');
  expect(text).toContain('may not have been made');
  expect((await (await visitor.open(url)).press('Set password', CHOSEN)).heading).toBe('Your password is set');
});

describe("an app's sign-in", () => {
  async function askForReset(waitMs: number) {
    const email = `${randomBytes(4).toString('hex')}@example.com`;
    const username = await newUser(auth, { email, email_verified: true });
    const visitor = new Visitor(auth);
    const page = await visitor.open(codeRequest(auth).path);
    await auth.advance(waitMs);
    const sent = await (await page.follow('Forgot password?')).press('Send link', { username });
    return { username, visitor, page, sent, link: (await smtp.take(email, /Reset/)).link };
  }

  test('that was open for over an hour says so, and leads back to the app', async () => {
    const page = await new Visitor(auth).open(codeRequest(auth).path);
    await auth.advance(HOUR);
    const tab = await page.signIn('editor');
    expect(tab).toMatchObject({ status: 400, heading: 'This sign-in was open for too long' });
    expect(tab.text).toContain('You are signed in as editor. Go back to Address Book');
    expect(hrefOf(tab, 'Go to web.example')).toBe('https://web.example/');
  });

  test('of a native app, which has no site, leads to the account page', async () => {
    const request = codeRequest(auth, { client_id: 'app', redirect_uri: 'http://127.0.0.1/callback' });
    const page = await new Visitor(auth).open(request.path);
    await auth.advance(HOUR);
    expect((await page.signIn('editor')).all('main a')).toEqual(['Your account']);
  });

  test('goes on after a reset in the same browser', async () => {
    const { visitor, link } = await askForReset(50 * MINUTE);
    expect((await (await visitor.open(link)).press('Set password', CHOSEN)).heading).toBe('Allow access?');
  });

  test('that was open for over an hour says that a reset from it has worked', async () => {
    const { visitor, link } = await askForReset(HOUR);
    const tab = await (await visitor.open(link)).press('Set password', CHOSEN);
    expect(tab).toMatchObject({ heading: 'Your password is set', text: expect.stringContaining('too long') });
    expect(hrefOf(tab, 'Go to web.example')).toBe('https://web.example/');
  });

  test('does not follow a reset to another device, and goes on where it began', async () => {
    const { username, page, link } = await askForReset(0);
    const tab = await (await new Visitor(auth).open(link)).press('Set password', CHOSEN);
    expect(tab).toMatchObject({ heading: 'Your password is set', text: expect.stringContaining('another browser') });
    expect((await page.signIn(username, CHOSEN.repeated)).heading).toBe('Allow access?');
  });

  test('can reload "Check your mail" without asking for another link', async () => {
    const { visitor, sent } = await askForReset(0);
    expect([sent.heading, (await visitor.open(sent.url)).heading]).toEqual(['Check your mail', 'Check your mail']);
  });
});

describe('the sign-in page', () => {
  const noticeOn = (tab: Tab) => [tab.heading, tab.all('[role=status]').join()];

  test('says that the second step timed out, and keeps the name and the app', async () => {
    const { username, visitor: first } = await signedIn();
    const { secret } = await first.enrol();
    const question = await (await new Visitor(auth).open(codeRequest(auth).path)).signIn(username);
    await auth.advance(11 * MINUTE);
    const again = await question.press('Continue', { code: totpCode(auth, secret) });
    expect(noticeOn(again)).toEqual(['Sign in', expect.stringContaining('not finished in time')]);
    const asked = await again.press('Sign in', { password: PASSWORD });
    expect((await asked.press('Continue', { code: totpCode(auth, secret) })).heading).toBe('Allow access?');
  });

  test('says that a set-up came too late, and the key that was scanned still works', async () => {
    const { username, visitor } = await signedIn();
    const page = await visitor.open('/account/second-factor');
    await auth.advance(31 * MINUTE);
    expect(noticeOn(await visitor.open(page.url))).toEqual(['Sign in', expect.stringContaining('recent sign-in')]);
    const again = await page.press('Turn on', codeFor(page));
    expect(noticeOn(again)).toEqual(['Sign in', expect.stringContaining('nothing was changed')]);
    expect((await (await again.signIn(username)).press('Turn on', codeFor(page))).all('code')).toHaveLength(10);
  });

  test.each([
    ['/account/password', 'Change'],
    ['/console/token', 'Explain'],
  ])('says that the form of %s was sent after the session had ended', async (path, button) => {
    const { visitor } = await signedIn({ roles: ['keyturn:admin'] });
    const page = await visitor.open(path);
    await (await visitor.open('/account')).press('Sign out');
    expect(noticeOn(await page.press(button))).toEqual(['Sign in', expect.stringContaining('nothing was changed')]);
    expect(noticeOn(await visitor.open(path))).toEqual(['Sign in', '']);
  });
});

describe('a form that is sent after its session has ended', () => {
  const emailOn = (tab: Tab) => tab.form('Send link').fields.email;
  async function sentLate(user: { visitor: Visitor }, path: string, label: string, typed: Record<string, string>) {
    const page = await user.visitor.open(path);
    await (await user.visitor.open('/account')).press('Sign out');
    return (headers?: Record<string, string>) => page.press(label, typed, headers);
  }
  const addressSentLate = (user) => sentLate(user, '/account/email', 'Send link', { email: 'kept@example.com' });

  test('comes back as it was, after both steps of signing in', async () => {
    const user = await signedIn();
    const { secret } = await user.visitor.enrol();
    const question = await (await (await addressSentLate(user))()).signIn(user.username);
    const page = await question.press('Continue', { code: totpCode(auth, secret, MINUTE / 2) });
    expect([emailOn(page), page.alert]).toEqual(['kept@example.com', expect.stringContaining('was not sent')]);
    expect((await page.press('Send link')).text).toContain('A link is on its way');
  });

  test('is not shown to another user who signs in', async () => {
    const signIn = await (await addressSentLate(await signedIn()))();
    expect(emailOn(await signIn.signIn(await newUser(auth)))).toBe('');
  });

  test('is not kept if another site sent it', async () => {
    const user = await signedIn();
    const signIn = await (await addressSentLate(user))({ 'sec-fetch-site': 'cross-site' });
    expect(emailOn(await signIn.signIn(user.username))).toBe('');
  });

  test('is kept without its passwords', async () => {
    const { db, vault } = auth.installation;
    const user = await signedIn();
    await (await sentLate(user, '/account/password', 'Change', { password: PASSWORD, ...CHOSEN }))();
    const rows = await db.query('select sealed from kept_forms');
    const kept = await Promise.all(
      rows.map(async ({ sealed }) => [...new URLSearchParams(await vault.open('kept form', sealed)).values()]),
    );
    expect(kept.flat().filter((value) => [user.username, PASSWORD, CHOSEN.repeated].includes(value))).toEqual([
      user.username,
    ]);
  });
});

describe("a passkey's name", () => {
  async function renaming() {
    const { visitor } = await withBothFactors();
    const open = async () => (await visitor.open('/account')).follow('Rename');
    return { open, page: await open(), name: async () => (await open()).form('Rename').fields.name };
  }

  test('that another tab has changed is replaced only after a warning', async () => {
    const { open, page, name } = await renaming();
    await (await open()).press('Rename', { name: 'Theirs' });
    const warned = await page.press('Rename', { name: 'Mine' });
    expect([warned.status, await name()]).toEqual([409, 'Theirs']);
    await warned.press('Rename');
    expect(await name()).toBe('Mine');
  });

  test('is changed at the second press if an earlier release showed the form, without a version', async () => {
    const { page, name } = await renaming();
    const again = await page.press('Rename', {
      name: 'Mine',
      form_id: undefined,
      shown_to: undefined,
      shown: undefined,
    });
    expect(again.status).toBe(409);
    expect(await name()).not.toBe('Mine');
    await again.press('Rename');
    expect(await name()).toBe('Mine');
  });

  test('stays if the form is too old to tell whether it was sent before', async () => {
    const { page, name } = await renaming();
    const old = await page.press('Rename', { name: 'Mine', form_id: `${auth.now - 7 * 24 * HOUR}.x` });
    expect([old.alert, await name()]).toEqual([expect.stringContaining('over a week'), 'Laptop']);
  });
});

describe("an approved device's page", () => {
  async function approved() {
    const { username, visitor } = await signedIn();
    const { body } = await auth.post('/device-authorization', { client_id: 'tv' });
    await visitor.approve(body.verification_uri_complete);
    return {
      poll: () => auth.post('/token', { grant_type: DEVICE_GRANT, client_id: 'tv', device_code: body.device_code }),
      press: async (label: string) => auth.settled((await visitor.open('/account')).press(label)),
      heading: async () => (await visitor.approve(body.verification_uri_complete, username)).heading,
    };
  }

  test('says that it is not connected if its user signed out before it had its tokens', async () => {
    const { poll, press, heading } = await approved();
    expect(await heading()).toBe('Your device is connected');
    await press('Sign out');
    expect([await heading(), (await poll()).status]).toEqual(['Your device is not connected', 400]);
  });

  test('says that it is connected after a sign-out, and not after the end of its access', async () => {
    const { poll, press, heading } = await approved();
    expect((await poll()).status).toBe(200);
    await press('Sign out');
    expect(await heading()).toBe('Your device is connected');
    await press('End access');
    expect(await heading()).toBe('Your device is not connected');
  });
});
