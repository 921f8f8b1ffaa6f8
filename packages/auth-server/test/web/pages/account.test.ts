import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { AuthServer, PASSWORD, refusal } from '../../../../../test/support/auth-server.js';
import { BROWSER_SETUP, codeRequest, newUser, Visitor } from '../../../../../test/support/visitor.js';
import { createPasswordLink } from '../../../src/operations/entries/user-access.js';
import { HOUR } from '../../../src/platform/time.js';

const NEW = { new_password: 'a better password', repeated: 'a better password' };
const FIREFOX = { 'user-agent': 'Mozilla/5.0 (Windows NT 10.0; rv:140.0) Gecko/20100101 Firefox/140.0' };

let auth: AuthServer;
beforeAll(async () => {
  auth = await AuthServer.start({ setup: BROWSER_SETUP });
});
afterAll(() => auth.close());

const isSignedIn = async (visitor) => (await visitor.open('/account')).heading === 'Your account';

test('a user sees their sign-ins, and ends one together with its apps', async () => {
  const username = await newUser(auth);
  const [here, there] = [new Visitor(auth), new Visitor(auth, FIREFOX)];
  const [kept, ended] = [await here.tokens(username), await there.tokens(username)];
  const account = await here.open('/');
  expect(account.text).toMatch(/Firefox on WindowsSigned in .* from 127\.0\.0\.1/);

  const { id } = account.form('End sign-in').fields;
  const stranger = await Visitor.signedIn(auth, 'reader');
  const { csrf } = (await stranger.open('/account')).form('Sign out').fields;
  await stranger.post('/account/end-sign-in', { csrf, id });
  expect(await isSignedIn(there)).toBe(true);

  expect((await auth.settled(account.press('End sign-in'))).text).not.toContain('Firefox');
  expect([await isSignedIn(here), await isSignedIn(there)]).toEqual([true, false]);
  expect([await auth.isActive(kept.access_token), await auth.isActive(ended.access_token)]).toEqual([true, false]);
});

test("ending an app's access ends its tokens, codes and consent, for that user alone", async () => {
  const visitor = new Visitor(auth);
  const tokens = await visitor.tokens(await newUser(auth), { scope: 'offline_access contacts:read' });
  const others = await new Visitor(auth).tokens('reader');
  const { path, redeem } = codeRequest(auth);
  const { code } = (await visitor.approve(path)).params;
  const account = await visitor.open('/account');
  expect(account.text).toMatch(/Address Book.*Keep this access after you sign out/);

  expect((await auth.settled(account.press('End access'))).text).toContain('No app has access');
  expect([await auth.isActive(tokens.access_token), await auth.isActive(others.access_token)]).toEqual([false, true]);
  expect(await auth.refresh(tokens.refresh_token, {}, 'web')).toMatchObject(refusal(400, 'invalid_grant'));
  expect(await redeem(code)).toMatchObject(refusal(400, 'invalid_grant'));
  expect((await visitor.open(path)).heading).toBe('Allow access?');
});

test('changing the password takes the old one, and signs out all but this browser', async () => {
  const username = await newUser(auth);
  const [here, there] = [new Visitor(auth), await Visitor.signedIn(auth, username)];
  const { access_token } = await here.tokens(username);
  const form = await here.open('/.well-known/change-password');
  const change = (fields, headers) => form.press('Change', { password: PASSWORD, ...NEW, ...fields }, headers);
  expect((await change({ password: 'not the password' })).alert).toBe('Your current password is wrong.');
  expect((await change({ repeated: 'something else' })).alert).toBe('The two new passwords differ. Type them again.');
  expect((await change({ new_password: 'short', repeated: 'short' })).alert).toMatch(/^The new password .*8/);
  expect((await change({}, { origin: 'https://other.example' })).status).toBe(403);

  expect((await auth.settled(change())).text).toContain('Your password is changed');
  expect([await isSignedIn(here), await isSignedIn(there)]).toEqual([true, false]);
  expect(await auth.isActive(access_token)).toBe(false);
  expect((await auth.signIn(username)).status).toBe(400);
  expect((await auth.signIn(username, { password: NEW.new_password })).status).toBe(200);
});

describe("an operator's link", () => {
  const linkFor = async (username) => (await auth.change((change) => createPasswordLink(change, username, HOUR))).url;

  test('sets a password once, however often it is opened, and signs nobody in', async () => {
    const username = await newUser(auth);
    const earlier = await Visitor.signedIn(auth, username);
    const { url } = JSON.parse((await auth.cli(['users', 'password-link', username, '--json'])).stdout);
    const visitors = [new Visitor(auth), new Visitor(auth)];
    const forms = await Promise.all(visitors.map((visitor) => visitor.open(url)));
    expect((await forms[0].press('Set password', { ...NEW, csrf: undefined })).status).toBe(403);
    const results = await Promise.all(forms.map((form) => form.press('Set password', NEW)));
    expect(results.map(({ heading }) => heading).sort()).toEqual(['This link no longer works', 'Your password is set']);
    expect(await Promise.all([earlier, ...visitors].map(isSignedIn))).toEqual([false, false, false]);
    expect((await auth.signIn(username, { password: NEW.new_password })).status).toBe(200);
  });

  test('ends with a newer link, with its time, and when its user is disabled', async () => {
    const username = await newUser(auth);
    const statusOf = async (url) => (await new Visitor(auth).open(url)).status;
    const [older, newer] = [await linkFor(username), await linkFor(username)];
    expect([await statusOf(older), await statusOf(newer)]).toEqual([400, 200]);
    await auth.advance(HOUR);
    expect(await statusOf(newer)).toBe(400);

    const last = await linkFor(username);
    await auth.apply({ users: [{ username, disabled: true }] });
    await expect(linkFor(username)).rejects.toThrow('is disabled');
    await auth.apply({ users: [{ username, disabled: false }] });
    expect(await statusOf(last)).toBe(400);
  });
});
