import { generateKeyPairSync } from 'node:crypto';
import fc from 'fast-check';
import { afterAll, describe, expect, test } from 'vitest';
import { AuthServer, TESTER } from '../../../../../test/support/auth-server.js';
import { ENTRIES } from '../../../../../test/support/fuzz/admin-cases.js';
import { BROWSER_SETUP, CALLBACK, newClient, newUser, Visitor } from '../../../../../test/support/visitor.js';
import { signUserOut } from '../../../src/model/manage/users.js';
import { apiKeys } from '../../../src/operations/entries/api-keys.js';
import { apis } from '../../../src/operations/entries/apis.js';
import { clients } from '../../../src/operations/entries/clients.js';
import { users } from '../../../src/operations/entries/users.js';
import { searchAudit } from '../../../src/platform/audit/store.js';
import { joinNames, splitNames } from '../../../src/platform/input/names.js';
import { sectionsOf } from '../../../src/web/console/pages.js';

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
