import { generateKeyPairSync } from 'node:crypto';
import { Database } from '@keyturn/shared/service';
import fc from 'fast-check';
import { decodeJwt } from 'jose';
import { afterAll, describe, expect, test, vi } from 'vitest';
import {
  AuthServer,
  BILLING,
  basic,
  CONTACTS,
  PASSWORD,
  secretOf,
  TESTER,
} from '../../../../test/support/auth-server.js';
import { query } from '../../../../test/support/database.js';
import { ENTRIES } from '../../../../test/support/fuzz/admin-cases.js';
import { freePort } from '../../../../test/support/processes.js';
import { BROWSER_SETUP, CALLBACK, codeRequest, newClient, newUser, Visitor } from '../../../../test/support/visitor.js';
import { RefusalLog, refusalsOf } from '../../src/model/clients/refusals.js';
import { rotateKeys } from '../../src/model/keys/manage.js';
import { publishedKeys } from '../../src/model/keys/store.js';
import { rotateClientSecret } from '../../src/model/manage/clients.js';
import { signUserOut } from '../../src/model/manage/users.js';
import { apiKeys } from '../../src/operations/entries/api-keys.js';
import { apis } from '../../src/operations/entries/apis.js';
import { clients } from '../../src/operations/entries/clients.js';
import { inviteNewUser } from '../../src/operations/entries/user-access.js';
import { users } from '../../src/operations/entries/users.js';
import { dailyCounts } from '../../src/platform/audit/counts.js';
import { recordEvents, searchAudit } from '../../src/platform/audit/store.js';
import { joinNames, splitNames } from '../../src/platform/input/names.js';
import { DAY } from '../../src/platform/time.js';
import { sectionsOf } from '../../src/web/console/pages.js';

const ADMIN = { roles: ['keyturn:admin'] };
const auth = await AuthServer.start({ setup: BROWSER_SETUP });
const { db } = auth.installation;
const admin = await Visitor.signedIn(auth, await newUser(auth, ADMIN));
const sections = sectionsOf(auth.installation, auth.server.replica);
afterAll(() => auth.close());

const edit = (section, entry, visitor = admin) =>
  visitor.open(`/console/${section}/edit?${new URLSearchParams({ entry })}`);

describe('forms', () => {
  test('every field of an entry has a control, but for its name, its secret and those that Keyturn sets', () => {
    const without = sections.slice(0, 3).map(({ collection, editForm }) => {
      const controls = editForm({}).fields.map(({ name }) => name);
      return Object.keys(collection.input.shape).filter((name) => !controls.includes(name));
    });
    expect(without).toEqual([
      ['name', 'secret', 'disabled'],
      ['client_id', 'response_types', 'self_registered', 'client_secret', 'disabled'],
      ['password', 'disabled'],
    ]);
  });

  test.each(sections.map(({ collection }) => [collection.path, collection]))(
    'saving the form of %s untouched changes nothing',
    async (path, { resource }) => {
      const { name } = await resource.create(auth.installation, TESTER, ENTRIES[path]());
      const before = await searchAudit(db, { limit: 1 });
      expect((await (await edit(path, name)).press('Save')).text).toContain('Saved.');
      expect(await searchAudit(db, { limit: 1 })).toEqual(before);
    },
  );

  test('"Staff, Finance" is two roles, and groups, attributes and the verified flags can be edited', async () => {
    const username = await newUser(auth, { roles: ['CN=Old,DC=example'], email: 'a@example.com' });
    const typed = {
      'roles.other': 'Staff, Finance',
      'groups.other': 'berlin',
      email_verified: 'yes',
      'attributes.0.name': 'floor',
      'attributes.0.values': '3, 4',
    };
    await (await edit('users', username)).press('Save', typed);
    expect(await users.show(db, username)).toMatchObject({
      roles: ['CN=Old,DC=example', 'Finance', 'Staff'],
      groups: ['berlin'],
      email_verified: true,
      attributes: { floor: ['3', '4'] },
    });
  });

  test('any names come back from their line of text', () => {
    const name = fc
      .string({ unit: fc.constantFrom('a', ',', '"', ' ', 'é'), minLength: 1 })
      .filter((text) => text === text.trim());
    fc.assert(
      fc.property(fc.array(name), (names) => void expect(splitNames(joinNames(names))).toEqual(names)),
      { seed: 19 },
    );
  });

  test.each([
    ['web', {}, 'redirect_uris', 'This is required'],
    ['web', { redirect_uris: `${CALLBACK}\nhttp://elsewhere.example/` }, 'redirect_uris', 'Entry 2 '],
    ['web', { client_id: 'reports', redirect_uris: CALLBACK }, 'client_id', 'exists already'],
    ['service', {}, 'scope', 'at least one scope'],
    ['service', { 'scope.other': 'openid' }, 'scope', 'scope of an API'],
    ['custom', { grant_types: 'refresh_token', scope: 'openid' }, 'grant_types', 'sign nobody in'],
    ['custom', { grant_types: 'authorization_code', redirect_uris: CALLBACK }, 'scope', 'at least one scope'],
    ['custom', { workloads: '- [' }, 'workloads', 'not valid YAML'],
  ])('an app of the kind %s with %j is refused at its field', async (kind, typed, field, words) => {
    const form = await admin.open(`/console/clients/new?kind=${kind}`);
    const tab = await form.press('Create', { client_id: 'never', client_name: 'Kept', ...typed });
    expect(tab.all(`#${field}-error`)[0]).toContain(words);
    expect(tab.form('Create').fields.client_name).toBe('Kept');
    await expect(clients.show(db, 'never')).rejects.toThrow('There is no');
  });
});

describe('a form that is saved after someone else has changed the entry', () => {
  /** Opens the form, makes the other change, saves the form, and returns the page and the entry. */
  async function overlap(path, entry, theirs, mine) {
    const { resource } = sections.find(({ collection }) => collection.path === path).collection;
    const form = await edit(path, entry);
    await resource.update(auth.installation, TESTER, entry, theirs);
    const tab = await form.press('Save', { ...mine, confirmed: 'yes' });
    return { tab, stored: await resource.show(db, entry) };
  }
  async function newApi(scopes) {
    const name = `api-${scopes[0].name}`;
    return (await apis.create(auth.installation, TESTER, { name, audience: name, scopes })).name;
  }

  test('gives back no role, group or attribute, and drops none that was added', async () => {
    const user = await newUser(auth, {
      roles: ['keyturn:admin', 'Editor', 'Old'],
      groups: ['board'],
      attributes: { clearance: ['secret'], floor: ['1', '2'] },
      address: { locality: 'Oslo' },
    });
    const { stored } = await overlap(
      'users',
      user,
      {
        roles: ['Editor', 'Old', 'Theirs'],
        groups: null,
        attributes: { floor: ['2'] },
        address: { locality: 'Bergen' },
      },
      {
        roles: ['keyturn:admin', 'Editor'],
        'roles.other': 'Mine',
        'groups.other': 'staff',
        'attributes.0.name': 'floor',
        'attributes.0.values': '1, 2, 3',
        'address.country': 'Norway',
      },
    );
    const { roles, groups, attributes, address } = stored;
    expect({ roles, groups, attributes, address }).toEqual({
      roles: ['Editor', 'Mine', 'Theirs'],
      groups: ['staff'],
      attributes: { floor: ['2', '3'] },
      address: { locality: 'Bergen', country: 'Norway' },
    });
  });

  test("gives back no app's scope, redirect URI or grant type", async () => {
    const grant_types = ['authorization_code', 'refresh_token'];
    const id = await newClient(auth, {
      scope: 'contacts:read keyturn:write',
      redirect_uris: [CALLBACK, `${CALLBACK}/old`],
    });
    const { stored } = await overlap(
      'clients',
      id,
      { scope: 'contacts:read', redirect_uris: [CALLBACK], grant_types: ['authorization_code'] },
      {
        'scope.other': 'contacts:write',
        redirect_uris: `${CALLBACK}\n${CALLBACK}/old\n${CALLBACK}/new`,
        grant_types: [...grant_types, 'password'],
      },
    );
    expect(stored).toMatchObject({
      scope: 'contacts:read contacts:write',
      redirect_uris: [CALLBACK, `${CALLBACK}/new`],
      grant_types: ['authorization_code', 'password'],
    });
  });

  test("gives back no API's scope, nor lifts a scope's restriction", async () => {
    const api = await newApi([{ name: 'a1' }, { name: 'a2' }]);
    const theirs = { scopes: [{ name: 'a1', roles: ['Editor'] }] };
    const { stored } = await overlap('apis', api, theirs, { 'scopes.0.description': 'First', 'scopes.2.name': 'a3' });
    expect(stored.scopes).toEqual([{ name: 'a1', description: 'First', roles: ['Editor'] }, { name: 'a3' }]);
  });

  test("gives back no API key's scope", async () => {
    await newApi([{ name: 'k1' }, { name: 'k2' }, { name: 'k3' }]);
    const { name } = await apiKeys.create(auth.installation, TESTER, { api: 'api-k1', user: 'editor', scope: 'k1 k2' });
    expect((await overlap('api-keys', name, { scope: 'k1' }, { 'scope.other': 'k3' })).stored.scope).toBe('k1 k3');
  });

  test('is refused if the two edits together would let everyone in', async () => {
    const id = await newClient(auth, { allowed_roles: ['A', 'B'] });
    const { tab, stored } = await overlap('clients', id, { allowed_roles: ['A'] }, { allowed_roles: 'B' });
    expect(tab.all('#allowed_roles-error')).toEqual([expect.stringContaining('Someone else')]);
    expect(stored.allowed_roles).toEqual(['A']);
  });

  test.each([
    ['the last role goes after the last group', { allowed_groups: null }, { allowed_roles: undefined }],
    ['the last group goes after the last role', { allowed_roles: null }, { allowed_groups: undefined }],
    [
      'a role is added after all were let in',
      { allowed_roles: null, allowed_groups: null },
      { 'allowed_roles.other': 'B' },
    ],
  ])('is refused if %s', async (_, theirs, mine) => {
    const admitted = { allowed_roles: ['A'], allowed_groups: ['g'] };
    const { tab, stored } = await overlap('clients', await newClient(auth, admitted), theirs, mine);
    expect(tab.all('.error')).toEqual([expect.stringContaining('Someone else')]);
    expect({ allowed_roles: null, allowed_groups: null, ...stored }).toMatchObject({ ...admitted, ...theirs });
  });

  test("changes who may sign in beside someone else's change to another field", async () => {
    const id = await newClient(auth, { allowed_roles: ['A'], allowed_groups: ['g'] });
    const { stored } = await overlap('clients', id, { client_name: 'Theirs' }, { allowed_roles: undefined });
    expect([stored.client_name, stored.allowed_roles, stored.allowed_groups]).toEqual(['Theirs', undefined, ['g']]);
  });

  test("gives back no app's key", async () => {
    const [leaked, kept, added] = ['leaked', 'kept', 'added'].map((kid) => ({
      ...generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({ format: 'jwk' }),
      kid,
    }));
    const id = await newClient(auth, { jwks: { keys: [leaked, kept] } });
    const mine = { jwks: JSON.stringify({ keys: [leaked, kept, added] }) };
    const { tab, stored } = await overlap('clients', id, { jwks: { keys: [kept] } }, mine);
    expect(stored.jwks.keys.map(({ kid }) => kid)).toEqual(['kept']);
    expect(tab.all('#jwks-error')).toEqual([expect.stringContaining('Someone else')]);
    expect((await overlap('clients', id, { client_name: 'Theirs' }, mine)).stored.jwks.keys).toHaveLength(3);
  });

  test("gives back no scope of an app's exchange rule", async () => {
    const rule = (...scopes) => ({
      from: 'billing',
      to: 'contacts',
      scopes: Object.fromEntries(scopes.map((scope) => [scope, 'billing:read'])),
    });
    const id = await newClient(auth, {
      grant_types: ['urn:ietf:params:oauth:grant-type:token-exchange'],
      scope: 'contacts:read contacts:write',
      token_exchange: [rule('contacts:read', 'contacts:write')],
    });
    const theirs = { token_exchange: [rule('contacts:read')] };
    const mine = { token_exchange: JSON.stringify([rule('contacts:write')]) };
    const { tab, stored } = await overlap('clients', id, theirs, mine);
    expect(stored.token_exchange.flatMap(({ scopes }) => Object.keys(scopes))).toEqual(['contacts:read']);
    expect(tab.all('#token_exchange-error')).toEqual([expect.stringContaining('Someone else')]);
  });

  test('as an earlier release showed it, gives back no role, and is saved if nobody has touched the roles', async () => {
    const user = await newUser(auth, { roles: ['keyturn:admin', 'Editor'] });
    const mine = { 'members.roles': undefined, 'roles.other': 'Mine' };
    const { tab, stored } = await overlap('users', user, { roles: ['Editor'] }, mine);
    expect([stored.roles, tab.status]).toEqual([['Editor'], 409]);
    expect((await overlap('users', user, { name: 'Theirs' }, mine)).stored.roles).toEqual(['Editor', 'Mine']);
  });

  test('is refused if the two edits together would open a scope to everyone', async () => {
    const api = await newApi([{ name: 'o1', roles: ['A', 'B'] }]);
    const theirs = { scopes: [{ name: 'o1', roles: ['A'] }] };
    const { tab, stored } = await overlap('apis', api, theirs, { 'scopes.0.roles': 'B' });
    expect(tab.all('#scopes-error')).toEqual([expect.stringContaining('Someone else')]);
    expect(stored.scopes).toEqual(theirs.scopes);
  });

  test('is refused if it edits a scope that is gone', async () => {
    const api = await newApi([{ name: 'g1' }, { name: 'g2' }]);
    const { tab, stored } = await overlap('apis', api, { scopes: ['g1'] }, { 'scopes.1.description': 'Second' });
    expect(tab.all('#scopes-error')).toEqual([expect.stringContaining('Someone else')]);
    expect(stored.scopes).toEqual([{ name: 'g1' }]);
  });

  test('does not verify an address that it did not show', async () => {
    const user = await newUser(auth, { email: 'shown@example.com' });
    const { tab, stored } = await overlap('users', user, { email: 'unseen@example.com' }, { email_verified: 'yes' });
    expect(tab.all('#email_verified-error')).toEqual([expect.stringContaining('Someone else')]);
    expect(stored).not.toHaveProperty('email_verified');
  });
});

describe("a user's form is saved as it is shown, or refused", () => {
  test.each([
    ['email', 'old@shown.example', 'new@shown.example'],
    ['phone_number', '+47 1', '+47 2'],
  ])('with a new %s whose box stays ticked', async (field, old, given) => {
    const user = await newUser(auth, { [field]: old, [`${field}_verified`]: true });
    await (await edit('users', user)).press('Save', { [field]: given, confirmed: 'yes' });
    expect(await users.show(db, user)).toMatchObject({ [field]: given, [`${field}_verified`]: true });
  });

  test.each([
    [['floor', 'floor'], 'twice'],
    [['floor', ''], 'a name'],
    [['floor', '__proto__'], '__proto__'],
  ])('with the attributes %j', async (names, words) => {
    const user = await newUser(auth);
    const rows = names.flatMap((name, row) => [
      [`attributes.${row}.name`, name],
      [`attributes.${row}.values`, String(row)],
    ]);
    const tab = await (await edit('users', user)).press('Save', Object.fromEntries(rows));
    expect(tab.all('#attributes-error')).toEqual([expect.stringContaining(words)]);
    expect(await users.show(db, user)).not.toHaveProperty('attributes');
  });
});

describe('a form that is sent after the session has ended', () => {
  async function sentLate(path, button, typed) {
    const username = await newUser(auth, ADMIN);
    const form = await (await Visitor.signedIn(auth, username)).open(path);
    await auth.change((change) => signUserOut(change, username, 'signed_out_by_operator'));
    const signIn = await form.press(button, typed);
    expect(signIn.heading).toBe('Sign in');
    const restored = await signIn.signIn(username);
    expect(restored.alert).toContain('You had to sign in again');
    return restored;
  }

  test('comes back with the edits, and still changes only those', async () => {
    const address = { postal_code: '0150' };
    const user = await newUser(auth, { roles: ['Editor', 'Old'], address });
    const restored = await sentLate(`/console/users/edit?entry=${user}`, 'Save', {
      name: 'Typed',
      'roles.other': 'New',
    });
    expect(await users.show(db, user)).not.toHaveProperty('name');
    await users.update(auth.installation, TESTER, user, { roles: ['Editor'] });
    await restored.press('Save');
    expect(await users.show(db, user)).toMatchObject({ name: 'Typed', roles: ['Editor', 'New'], address });
  });

  test('comes back for a new entry of the same kind', async () => {
    const restored = await sentLate('/console/clients/new?kind=spa', 'Create', {
      client_id: 'late',
      redirect_uris: CALLBACK,
    });
    await restored.press('Create');
    expect(await clients.show(db, 'late')).toMatchObject({ type: 'spa', redirect_uris: [CALLBACK] });
  });

  test("comes back with a step's input", async () => {
    const restored = await sentLate('/console/apis/rotate-secret?entry=billing', 'Rotate secret', { overlap: '3h' });
    expect(restored.form('Rotate secret').fields).toMatchObject({ entry: 'billing', overlap: '3h' });
  });
});

test('a form that is sent twice acts once, and leads back to its section', async () => {
  const id = await newClient(auth);
  const form = await admin.open(`/console/clients/rotate-secret?entry=${id}`);
  await form.press('Rotate secret');
  const again = await form.press('Rotate secret');
  expect(again.heading).toBe('This form was already sent');
  expect((await again.follow('Continue')).heading).toBe('Apps');
  expect(await searchAudit(db, { event: 'client.secret_rotated', subject: id, limit: 5 })).toHaveLength(1);
});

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

describe('why it was refused', () => {
  test("an app's page has the reason and the setting, and never the secret that was sent", async () => {
    const id = await newClient(auth);
    for (let count = 0; count < 2; count++)
      await new Visitor(auth).open(
        codeRequest(auth, { client_id: id, redirect_uri: 'https://web.example/other?x=1' }).path,
      );
    await auth.post('/token', { grant_type: 'refresh_token' }, { authorization: basic(id, 'a-mistyped-secret') });
    await expect.poll(async () => (await refusalsOf(db, id)).map(({ count }) => count)).toEqual([1, 2]);
    const page = await edit('clients', id);
    expect(page.all('tbody tr')).toEqual([
      expect.stringContaining('invalid_client'),
      expect.stringMatching(/web.example\/other.*Redirect URIs2$/),
    ]);
    expect(page.text).not.toContain('a-mistyped-secret');
  });

  test('the operator learns whether a secret was wrong, missing or expired, and the caller does not', async () => {
    const id = await newClient(auth);
    await auth.change((change) => rotateClientSecret(change, id, { overlapMs: 0 }));
    const bodies = [];
    for (const client_secret of [undefined, 'a-mistyped-secret', secretOf(id)])
      bodies.push((await auth.post('/token', { grant_type: 'refresh_token', client_id: id, client_secret })).body);
    expect(bodies).toEqual(Array(3).fill(bodies[0]));
    await expect
      .poll(async () => (await refusalsOf(db, id)).map(({ refusal }) => refusal.cause).sort())
      .toEqual(['client_secret_expired', 'client_secret_missing', 'client_secret_wrong']);
    const rows = (await edit('clients', id)).all('tbody tr').join();
    for (const words of ['No secret was sent', 'Wrong secret', 'An old secret']) expect(rows).toContain(words);
  });

  test('a secret from an app that has none is named as the cause', async () => {
    const id = await newClient(auth, { type: 'spa', client_secret: undefined });
    await auth.post('/token', { grant_type: 'refresh_token' }, { authorization: basic(id, 'a-needless-secret') });
    await expect
      .poll(async () => (await edit('clients', id)).all('tbody tr'))
      .toEqual([expect.stringMatching(/does not use one.*Authentication1$/)]);
  });

  test('only the newest twenty of a client are kept, and none of an unknown one', async () => {
    const id = await newClient(auth);
    let now = auth.now;
    const log = new RefusalLog(
      () => now++,
      (each) => each === id,
    );
    for (const batch of [0, 1, 2]) {
      for (let count = 0; count < 500; count++)
        for (const client of [id, 'nobody']) log.note(client, { route: '/token', error: `${batch}.${count}` });
      await log.flush(db);
    }
    expect((await refusalsOf(db, id)).map(({ refusal }) => refusal.error[0])).toEqual(Array(20).fill('2'));
    expect(await db.query(`select from client_refusals where client_id = 'nobody'`)).toEqual([]);
  });

  const preview = (entry, user, scope = '') =>
    admin.open(`/console/clients/preview?${new URLSearchParams({ entry, user, scope })}`);

  test('the preview has the claims that a real sign-in gets, and stores nothing', async () => {
    const scope = 'openid email groups contacts:read contacts:write';
    const id = await newClient(auth, { scope: 'contacts:read contacts:write', user_claims: ['floor'] });
    const username = await newUser(auth, {
      roles: [],
      groups: ['staff'],
      email: 'p@example.com',
      attributes: { floor: ['3'] },
    });
    const page = await preview(id, username, scope);
    expect(page.text).toContain('gets in. Their roles do not allow: contacts:write.');
    expect(await db.query('select from grants where client_id = $1', [id])).toEqual([]);

    const tokens = await new Visitor(auth).tokens(username, { client_id: id, scope });
    const lasting = (token, more) =>
      Object.fromEntries(
        Object.entries(decodeJwt(token)).filter(
          ([name]) => !['iat', 'exp', 'auth_time', 'acr', 'amr', ...more].includes(name),
        ),
      );
    const shown = page
      .all('button[data-copy]')
      .map((_, at) => JSON.parse(page.document.querySelectorAll('button[data-copy]')[at].getAttribute('data-copy')));
    expect(shown).toEqual([
      lasting(tokens.id_token, ['iss', 'aud', 'sid', 'at_hash']),
      lasting(tokens.access_token, ['jti', 'rev']),
    ]);
    expect(shown[1].aud).toBe(CONTACTS);
  });

  test("for an app with two APIs' scopes, the preview and the card agree with the token endpoint", async () => {
    const id = await newClient(auth, { scope: 'contacts:read billing:read' });
    const redeem = async (scope, resource) => {
      const request = codeRequest(auth, { client_id: id, scope });
      return request.redeem((await new Visitor(auth).approve(request.path)).params.code, { resource });
    };
    const both = 'openid contacts:read billing:read';
    const form = await preview(id, 'editor', both);
    expect(form.all('.alert')[0]).toContain((await redeem(both)).body.error_description);
    expect((await redeem(both, BILLING)).status).toBe(200);
    expect((await form.press('Preview', { resource: BILLING })).all('h2')).toEqual([
      'ID token',
      'Access token for billing',
    ]);

    const offered = (await edit('clients', id)).all('.copies code').filter((text) => text.includes(':read'));
    expect(offered).toHaveLength(2);
    for (const scope of offered) expect((await redeem(scope)).status).toBe(200);
  });

  test.each([
    [{ allowed_roles: ['Finance'] }, {}, '', 'see: Allowed roles'],
    [{}, { disabled: true }, '', 'The user is disabled'],
    [{ disabled: true }, {}, '', 'The app is disabled'],
    [{}, {}, 'billing:read', 'see: Scopes'],
    [{ scope: 'contacts:write' }, { roles: [] }, 'contacts:write', "The user's roles"],
  ])('the preview of the app %j for the user %j says why not', async (client, user, scope, words) => {
    const { text } = await preview(await newClient(auth, client), await newUser(auth, user), scope);
    expect(text).toMatch(new RegExp(`is refused.*${words}`));
  });
});

describe('the start page', () => {
  test('has the next steps while there are any, and then what needs attention', async () => {
    const own = await AuthServer.forTest({ setup: {} });
    const visitor = await Visitor.signedIn(own, await newUser(own, ADMIN));
    expect((await visitor.open('/console')).text).toMatch(/Next steps.*Add an app.*Nothing needs attention/s);

    const url = `ldap://127.0.0.1:${await freePort()}`;
    await own.apply({ ...BROWSER_SETUP, providers: [{ name: 'corp', type: 'ldap', url, user_base: 'dc=example' }] });
    await own.change((change) => rotateClientSecret(change, 'reports', { overlapMs: 2 * DAY }));
    await own.clientToken();
    const newKey = (expires_in) =>
      apiKeys.create(own.installation, TESTER, { api: 'contacts', user: 'editor', scope: 'contacts:read', expires_in });
    const [soon, late] = [await newKey('3d'), await newKey('30d')];
    await own.advance(61_000);
    const current = (await publishedKeys(own.installation.db))
      .filter(({ state }) => state === 'current')
      .map(({ kid }) => kid);
    await own.installation.db.query(
      `insert into api_instances values ('contacts', 'a', '', $1, $2), ('billing', 'b', '', $1, $3)`,
      [current, new Date(own.now), new Date(own.now - DAY / 2)],
    );

    await expect.poll(async () => (await visitor.open('/console')).text).toMatch(/old secret of reports.*last used/s);
    const { text } = await visitor.open('/console');
    for (const words of [
      'provider corp',
      'API billing is following',
      'API contacts lacks the next',
      `API key ${soon.name} expires`,
    ])
      expect(text).toContain(words);
    for (const words of ['Next steps', late.name]) expect(text).not.toContain(words);
    expect((await visitor.open('/console/providers')).all('.heading')).toEqual(['corpfailing']);
  });

  test('reads under 5,000 rows with 200,000 audit entries, and counts them all', async () => {
    const own = await AuthServer.forTest();
    const visitor = await Visitor.signedIn(own, await newUser(own, ADMIN));
    await query(
      own.env.DATABASE_URL,
      `insert into audit_events (at, event, actor, details)
       select now() - n * interval '5 s', (array['sign_in.succeeded', 'sign_in.failed'])[n % 2 + 1], '', '{}'
       from generate_series(200000, 1, -1) as n; analyze audit_events`,
    );
    const reads = vi.spyOn(Database.prototype, 'read');
    const { text } = await visitor.open('/console');
    const statements = [...reads.mock.calls];
    reads.mockRestore();

    const rows = await own.installation.db.snapshot(async (snapshot) => {
      const soFar = `select sum(pg_stat_get_xact_tuples_returned(oid))::int as rows
        from pg_class where relnamespace = current_schema()::regnamespace`;
      await snapshot.read('set local max_parallel_workers_per_gather = 0');
      const [before] = await snapshot.read(soFar);
      for (const [sql, values] of statements) await snapshot.read(sql, values);
      return (await snapshot.read(soFar))[0].rows - before.rows;
    });
    expect(rows).toBeGreaterThan(0);
    expect(rows).toBeLessThan(5000);
    expect(text).toMatch(/Sign-ins: 100001.*Failures: 100000/);
  });

  test('counts a sign-in without waiting for another that has yet to commit', async () => {
    const own = await AuthServer.forTest({ setup: {} });
    const { db: ownDb } = own.installation;
    const entry = { at: new Date(own.now), event: 'sign_in.succeeded', actor: '', details: {} };
    await recordEvents(ownDb, [entry]);
    await ownDb.transaction(async (tx) => {
      await recordEvents(tx, [entry]);
      await recordEvents(ownDb, [entry]);
    });
    expect(await dailyCounts(ownDb, 'sign_in.succeeded', 1, entry.at.getTime())).toEqual([3]);
  });

  test('counts each day, with the failures that one entry stands for', async () => {
    const entry = (daysAgo, count) => ({
      at: new Date(auth.now - daysAgo * DAY),
      event: 'sign_in.failed',
      actor: '',
      details: { count },
    });
    const own = await AuthServer.forTest({ setup: {} });
    await own.installation.db.query('delete from audit_events');
    await recordEvents(own.installation.db, [entry(9, 1), entry(2, 5), entry(2, undefined), entry(0, 2)]);
    expect(await dailyCounts(own.installation.db, 'sign_in.failed', 4, auth.now)).toEqual([0, 6, 0, 2]);
  });
});

describe('users', () => {
  const found = async (filters, page = {}) =>
    (await users.list(db, { limit: 10, ...page }, filters)).map(({ username }) => username);

  test('are found by part of a name or address, by role and by group, as they are now', async () => {
    await auth.apply({
      users: [
        {
          username: 'zm',
          name: 'Zoë Martín',
          email: 'zoe@Sales.example',
          roles: ['Seller'],
          groups: ['north'],
          password: PASSWORD,
        },
        { username: 'z_100%', name: 'Мартин', roles: ['Seller', 'Lead'], password: PASSWORD },
      ],
    });
    for (const search of ['ARTIN', 'martín zoe', '@sales.']) expect(await found({ search })).toEqual(['zm']);
    for (const search of ['z_', '%', '％', 'арти']) expect(await found({ search })).toEqual(['z_100%']);
    expect(await found({ role: 'Seller' })).toEqual(['z_100%', 'zm']);
    expect(await found({ role: 'Seller' }, { after: 'z_100%' })).toEqual(['zm']);
    expect([await found({ role: 'Seller', group: 'north' }), await found({ role: 'Sell' })]).toEqual([['zm'], []]);
    expect((await admin.open('/console/users?search=artin&role=Seller')).all('td a')).toEqual(['zm']);

    await users.update(auth.installation, TESTER, 'zm', { username: 'zw', name: 'Zoë West' });
    await users.remove(auth.installation, TESTER, 'z_100%');
    expect([await found({ search: 'artin' }), await found({ role: 'Seller', search: 'west' })]).toEqual([[], ['zw']]);
  });

  test.each([
    ['Łukasz Żółć', 'lukasz zolc'],
    ['Søren', 'soren'],
    ['Weiß', 'weiss'],
    ['Οδυσσέας', 'ΟΔΥΣΣΕΑΣ'],
    ['ΝΙΚΟΣ', 'νίκος'],
    ['Strauss', 'STRAUß'],
    ['O’Connor', "o'connor"],
    ["D'Arcy", 'd’arcy'],
    ['N’Dour', 'ndour'],
    ['Đorđe Æbelø', 'dorde aebelo'],
    ['Işık Þórðarson', 'isik thordarson'],
    ['Anne‑Marie', 'anne-marie'],
  ])('%s is found as %s', async (name, search) => {
    const username = await newUser(auth, { name });
    expect(await found({ search })).toEqual([username]);
  });

  test('the commands search, and add or remove one role, also at the same moment', async () => {
    const username = await newUser(auth, { roles: ['Kept', 'Old'] });
    await Promise.all([
      auth.cli(['users', 'add-role', username, 'On Call']),
      auth.cli(['users', 'remove-role', username, 'Old']),
    ]);
    const { stdout } = await auth.cli(['users', 'list', '--role', 'On Call', '--search', username.slice(3), '--json']);
    expect(JSON.parse(stdout)).toMatchObject([{ username, roles: ['Kept', 'On Call'] }]);
  });
});

describe('the audit page', () => {
  test("has an entry's details in full, and offers the events and actors that there are", async () => {
    const roles = Array.from({ length: 60 }, (_, index) => `A role with a long name ${index}`);
    const username = await newUser(auth, { roles, attributes: { floor: ['3'] } });
    const page = await admin.open(`/console/audit?subject=${username}`);
    const [row] = page.all('tbody tr');
    for (const words of [...roles, 'floor: 3']) expect(row).toContain(words);
    expect(row).not.toContain('{');
    const offered = (field) => page.document.querySelectorAll(`#${field}-known option`).map(({ attrs }) => attrs.value);
    expect(offered('event')).toEqual(expect.arrayContaining(['user', 'user.created', 'sign_in.succeeded']));
    expect(offered('actor')).toContain(TESTER.name);
  });

  test.each(['2099-01-31 08:00', '2099-01-31 8:00', '2099-01-31 8:00 AM', '2099-01-31T08:00:00.000'])(
    "reads %s in the browser's zone",
    async (since) => {
      const entry = (subject, at) => ({ at: new Date(at), event: 'user.deleted', actor: since, subject });
      await recordEvents(db, [entry('early', '2099-01-31T07:59+09:00'), entry('late', '2099-01-31T08:01+09:00')]);
      const page = await admin.open(
        `/console/audit?${new URLSearchParams({ actor: since, since, utc_offset: '540' })}`,
      );
      expect(page.all('[data-label=Subject]')).toEqual(['late']);
    },
  );
});
