import { afterAll, describe, expect, test } from 'vitest';
import { AuthServer, TESTER } from '../../../../../test/support/auth-server.js';
import { ENTRIES } from '../../../../../test/support/fuzz/admin-cases.js';
import { BROWSER_SETUP, CALLBACK, newClient, newUser, Visitor } from '../../../../../test/support/visitor.js';
import { rotateKeys } from '../../../src/model/keys/manage.js';
import { rotateClientSecret } from '../../../src/model/manage/clients.js';
import { apis } from '../../../src/operations/entries/apis.js';
import { clients } from '../../../src/operations/entries/clients.js';
import { inviteNewUser } from '../../../src/operations/entries/user-access.js';
import { users } from '../../../src/operations/entries/users.js';
import { searchAudit } from '../../../src/platform/audit/store.js';
import { DAY } from '../../../src/platform/time.js';
import { sectionsOf } from '../../../src/web/console/pages.js';

const ADMIN = { roles: ['keyturn:admin'] };
const auth = await AuthServer.start({ setup: BROWSER_SETUP });
const { db } = auth.installation;
const admin = await Visitor.signedIn(auth, await newUser(auth, ADMIN));
const sections = sectionsOf(auth.installation, auth.server.replica);
afterAll(() => auth.close());

const edit = (section, entry, visitor = admin) =>
  visitor.open(`/console/${section}/edit?${new URLSearchParams({ entry })}`);

describe('a second rotation during the overlap', () => {
  const rotate = async (path, entry) =>
    (await admin.open(`/console/${path}/rotate-secret?entry=${entry}`)).press('Rotate secret');

  test('of an app is confirmed first, with the last use of the secret that it ends', async () => {
    const id = await newClient(auth, { type: 'service', redirect_uris: undefined, scope: 'contacts:read' });
    const withFirst = async () => (await auth.postAs(id, '/token', { grant_type: 'client_credentials' })).status;
    expect((await rotate('clients', id)).text).toContain('Copy this now');
    expect(await withFirst()).toBe(200);
    await expect.poll(async () => (await clients.show(db, id)).previous_secret.last_used_at).not.toBeNull();

    const question = await rotate('clients', id);
    expect(question.all('.effects li')).toEqual([expect.stringMatching(/stops working at once.*last used \d{4}-/)]);
    expect(await withFirst()).toBe(200);
    expect((await question.press('Rotate secret')).text).toContain('Copy this now');
    expect(await withFirst()).toBe(401);
  });

  test('of an API is confirmed too, but not once the overlap is over', async () => {
    const { name } = await apis.create(auth.installation, TESTER, { name: 'rotated', audience: 'rotated' });
    await (await admin.open(`/console/apis/rotate-secret?entry=${name}`)).press('Rotate secret', { overlap: '0' });
    expect((await rotate('apis', name)).text).toContain('Copy this now');
    expect((await rotate('apis', name)).all('.effects li')).toEqual([expect.stringContaining('has not been used')]);
  });

  test('says on the command line which secret it has ended', async () => {
    const id = await newClient(auth);
    expect((await auth.cli(['clients', 'rotate-secret', id])).stdout).not.toContain('no longer works');
    expect((await auth.cli(['clients', 'rotate-secret', id])).stdout).toMatch(
      /before it no longer works.*not been used/,
    );
  });
});

describe('a duration without a unit', () => {
  test.each([
    ['apis', 'edit', 'Save', 'token_ttl'],
    ['clients', 'edit', 'Save', 'id_token_ttl'],
    ['clients', 'edit', 'Save', 'refresh_token_ttl'],
    ['clients', 'edit', 'Save', 'refresh_token_max_age'],
    ['clients', 'edit', 'Save', 'refresh_token_grace'],
    ['clients', 'rotate-secret', 'Rotate secret', 'overlap'],
    ['users', 'password-link', 'Password reset link', 'ttl'],
    ['api-keys', 'edit', 'Save', 'expires_in'],
  ])('is asked about at %s/%s (%s), in %s', async (path, page, button, field) => {
    const { resource } = sections.find(({ collection }) => collection.path === path).collection;
    const { name: entry } = await resource.create(auth.installation, TESTER, ENTRIES[path]());
    const before = await searchAudit(db, { limit: 1 });
    const form = await admin.open(`/console/${path}/${page}?${new URLSearchParams({ entry })}`);
    const refused = await form.press(button, { [field]: '7', confirmed: 'yes' });
    expect(refused.all(`#${field}-error`)).toEqual([expect.stringContaining('unit')]);
    expect(refused.form(button).fields[field]).toBe('7');
    expect(await searchAudit(db, { limit: 1 })).toEqual(before);
    expect((await refused.press(button, { [field]: '7s', confirmed: 'yes' })).text).toMatch(/Saved\.|Done\./);
  });

  test('is accepted if it is 0, and means seconds outside the console', async () => {
    const fields = { ...ENTRIES.clients(), refresh_token_grace: '7' };
    const { name } = await clients.create(auth.installation, TESTER, fields);
    expect(await clients.show(db, name)).toHaveProperty('refresh_token_grace', '7s');
    await (await edit('clients', name)).press('Save', { refresh_token_grace: '0', confirmed: 'yes' });
    expect(await clients.show(db, name)).toHaveProperty('refresh_token_grace', '0s');
  });
});

describe("messages use the form's words", () => {
  test('for a field that this form does not show', async () => {
    const form = await admin.open('/console/clients/new?kind=web');
    const tab = await form.press('Create', { client_id: 'never', redirect_uris: 'com.example.app:/in' });
    expect(tab.all('#redirect_uris-error')[0]).toContain('when “Runs on” is');
  });

  test('for a part of a field', async () => {
    const page = await edit('users', await newUser(auth));
    const tab = await page.press('Save', { 'address.street_address': 'x'.repeat(201) });
    expect(tab.all('#address-error')).toEqual(['Street must have at most 200 characters.']);
  });

  test('in a warning about a new entry, and about a changed one', async () => {
    const form = await admin.open('/console/users/new');
    const created = await form.press('Create with a password', { username: 'warned', email: 'warned@example.com' });
    expect(created.all('.notice')[0]).toContain('set “Address is verified”');
    const own = await AuthServer.forTest();
    const page = await edit('apis', 'contacts', await Visitor.signedIn(own, await newUser(own, ADMIN)));
    const saved = await page.press('Save', { 'scopes.9.name': 'groups', confirmed: 'yes' });
    expect(saved.all('.notice')[0]).toContain('naming it in “Claims about the user”');
  });

  test('but leave a name in quotes as it is', async () => {
    await newClient(auth, { client_id: 'first_party' });
    const form = await admin.open('/console/clients/new?kind=web');
    const tab = await form.press('Create', { client_id: 'first_party', redirect_uris: CALLBACK });
    expect(tab.all('#client_id-error')).toEqual(['The client "first_party" exists already.']);
  });

  test('at the field that names a user who exists already, or who does not exist', async () => {
    const renamed = await (await edit('users', await newUser(auth))).press('Save', { username: 'EDITOR' });
    expect(renamed.all('#username-error')).toEqual(['The user "editor" exists already.']);
    const form = await admin.open('/console/api-keys/new');
    const key = await form.press('Create', { api: 'contacts', user: 'nobody', scope: 'contacts:read' });
    expect(key.all('#user-error')).toEqual(['There is no user "nobody".']);
  });

  test('for the button that rotates the keys at once', async () => {
    const own = await AuthServer.forTest();
    const visitor = await Visitor.signedIn(own, await newUser(own, ADMIN));
    await own.change((change) => rotateKeys(change, { force: true }));
    const [notice] = (await (await visitor.open('/console/keys/rotate')).press('Rotate safely')).all('.notice');
    expect(notice).toContain('“Rotate now” switches at once');
    expect((await own.cli(['keys', 'rotate'])).stdout).toContain('(--now)');
  });

  test('for a fact that has parts', async () => {
    const { name } = await clients.create(auth.installation, TESTER, ENTRIES.clients());
    await auth.change((change) => rotateClientSecret(change, name, { overlapMs: DAY }));
    const facts = (await edit('clients', name)).all('dd');
    expect(facts).toContainEqual(expect.stringMatching(/^Expires: .+ · Last used: -$/));
  });
});

describe('danger', () => {
  test.each([
    ['Disable', {}, ['1 browser is signed out', '1 sign-in at an app ends', 'the user was disabled']],
    ['Sign out everywhere', {}, ['1 browser is signed out']],
    ['Save', { roles: undefined }, ['the user lost a role']],
    ['End access', {}, ['1 sign-in at an app ends']],
    ['End sign-in', {}, ['1 browser is signed out']],
  ])('%s says what it would end, and ends it only when confirmed', async (button, typed, effects) => {
    const username = await newUser(auth);
    const { access_token } = await new Visitor(auth).tokens(username);
    const question = await auth.settled((await edit('users', username)).press(button, typed));
    for (const effect of effects) expect(question.all('.effects li').join()).toContain(effect);
    expect(await auth.isActive(access_token)).toBe(true);
    await question.press(button);
    expect(await auth.isActive(access_token)).toBe(false);
  });

  test('the last administrator stays, whoever else is merely invited, and even if two go at once', async () => {
    const own = await AuthServer.forTest({ setup: {} });
    const first = await newUser(own, ADMIN);
    await own.change((change) => inviteNewUser(change, { username: 'invited', ...ADMIN }, DAY));
    const visitor = await Visitor.signedIn(own, first);
    const page = await edit('users', first, visitor);
    for (const [button, typed] of [['Disable'], ['Delete'], ['Save', { roles: undefined }]])
      expect(await page.press(button, { ...typed, confirmed: 'yes' })).toMatchObject({
        status: 409,
        alert: expect.stringContaining('no administrator'),
      });

    const second = await newUser(own, ADMIN);
    const pages = [page, await edit('users', second, await Visitor.signedIn(own, second))];
    await Promise.all(pages.map((each) => each.press('Disable', { confirmed: 'yes' })));
    const states = await Promise.all(
      [first, second].map(async (name) => (await users.show(own.installation.db, name)).disabled),
    );
    expect(states.sort()).toEqual([false, true]);
  });
});
