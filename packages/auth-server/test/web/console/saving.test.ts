import { afterAll, describe, expect, test } from 'vitest';
import { AuthServer, TESTER } from '../../../../../test/support/auth-server.js';
import { newUser, Visitor } from '../../../../../test/support/visitor.js';
import { apis } from '../../../src/operations/entries/apis.js';
import { clients } from '../../../src/operations/entries/clients.js';
import { users } from '../../../src/operations/entries/users.js';
import { DAY } from '../../../src/platform/time.js';

const auth = await AuthServer.start();
const { db } = auth.installation;
const admin = await Visitor.signedIn(auth, await newUser(auth, { roles: ['keyturn:admin'] }));
afterAll(() => auth.close());

async function formOfNewApi(name, scopes) {
  await apis.create(auth.installation, TESTER, { name, audience: name, scopes });
  return admin.open(`/console/apis/edit?entry=${name}`);
}

describe('an API with hundreds of scopes', () => {
  const scopesOf = (name, count, more = {}) =>
    Array.from({ length: count }, (_, index) => ({
      name: `${name}.orders${index}:read`,
      description: `Read the orders of shop ${index}`,
      ...more,
    }));

  test.each([
    ['described', 500, {}],
    ['restricted', 400, { roles: ['Editor', 'Staff'] }],
  ])('that are %s can be saved', async (name, count, more) => {
    const form = await formOfNewApi(name, scopesOf(name, count, more));
    expect((await form.press('Save', { 'scopes.0.description': 'Mine' })).status).toBe(200);
    const { scopes } = await apis.show(db, name);
    expect([scopes.length, scopes[0].description]).toEqual([count, 'Mine']);
  });

  test('does not get back a scope that someone else has removed, nor lose one that they have added', async () => {
    const [, ...kept] = scopesOf('shared', 500);
    const form = await formOfNewApi('shared', scopesOf('shared', 500));
    const scopes = [...kept, { name: 'theirs' }];
    await apis.update(auth.installation, TESTER, 'shared', { scopes });
    const cells = Object.keys(form.form('Save').fields).filter((name) => name.startsWith('scopes.'));
    for (const mine of [{ 'scopes.1.description': 'Mine' }, Object.fromEntries(cells.map((name) => [name, '']))]) {
      const tab = await form.press('Save', { ...mine, confirmed: 'yes' });
      expect(tab.all('#scopes-error')).toEqual([expect.stringContaining('Someone else')]);
    }
    expect((await apis.show(db, 'shared')).scopes).toEqual(scopes);
  });
});

test('taking a scope from a role is refused if someone else has opened the scope to everyone', async () => {
  const form = await formOfNewApi('opened', [{ name: 'opened:read', roles: ['A', 'B'] }]);
  await apis.update(auth.installation, TESTER, 'opened', { scopes: ['opened:read'] });
  const tab = await form.press('Save', { 'scopes.0.roles': 'A', confirmed: 'yes' });
  expect(tab.all('#scopes-error')).toEqual([expect.stringContaining('Someone else')]);
});

test('an app with very long rules can be opened', async () => {
  const claims = Object.fromEntries(Array.from({ length: 35 }, (_, index) => [`claim${index}`, 'a']));
  const workloads = Array.from({ length: 100 }, (_, index) => ({
    issuer: 'https://ci.example',
    audience: 'keyturn',
    subject: `job${index}`,
    claims,
  }));
  await clients.create(auth.installation, TESTER, {
    client_id: 'jobs',
    token_endpoint_auth_method: 'none',
    grant_types: ['urn:ietf:params:oauth:grant-type:jwt-bearer'],
    workloads,
  });
  const page = await admin.open('/console/clients/edit?entry=jobs');
  expect([page.status, page.has('Save')]).toEqual([200, true]);
});

test('typed rules are refused past the limit of words', async () => {
  const form = await admin.open('/console/clients/edit?entry=reports');
  const tab = await form.press('Save', { workloads: '- a\n'.repeat(5_000) });
  expect(tab.all('#workloads-error')).toEqual([expect.stringMatching(/too long.*setup file/)]);
});

test.each([
  ['edit', 'Save', { name: 'Typed' }],
  ['edit', 'Delete', { confirmed: 'yes' }],
  ['password-link', 'Password reset link', {}],
])('an old tab at %s does not "%s" for another user who now has the name', async (path, button, typed) => {
  const username = await newUser(auth);
  const form = await admin.open(`/console/users/${path}?entry=${username}`);
  await users.remove(auth.installation, TESTER, username);
  await auth.advance(1000);
  await users.create(auth.installation, TESTER, { username });
  const before = await users.show(db, username);
  const tab = await form.press(button, typed);
  expect([tab.status, tab.alert]).toEqual([409, expect.stringContaining('another has the name now')]);
  expect(await users.show(db, username)).toEqual(before);
});

test('a question is asked again if the change would by now end more than it said', async () => {
  const user = await newUser(auth);
  const question = await (await admin.open(`/console/users/disable?entry=${user}`)).press('Disable');
  expect(question.text).not.toContain('browser');
  await Visitor.signedIn(auth, user);

  const again = await question.press('Disable');
  expect(again.all('.effects li')).toContainEqual(expect.stringContaining('browser'));
  expect(await users.show(db, user)).toMatchObject({ disabled: false });
  await Visitor.signedIn(auth, user);
  await again.press('Disable');
  expect(await users.show(db, user)).toMatchObject({ disabled: true });
});

test('a question about a rotation is asked again if it would by now end an older secret', async () => {
  await formOfNewApi('rotated', []);
  const form = await admin.open('/console/apis/rotate-secret?entry=rotated');
  await form.press('Rotate secret');
  const again = await form.press('Rotate secret', { overlap: '1h', confirmed: 'only api' });
  expect(again.all('.effects li')).toEqual([expect.stringContaining('stops working at once')]);
});

describe('a form that was open for over a week', () => {
  const old = () => ({ form_id: `${auth.now - 7 * DAY}.x`, name: 'Typed' });

  test('comes back with what was typed, and can then be saved', async () => {
    const user = await newUser(auth);
    const again = await (await admin.open(`/console/users/edit?entry=${user}`)).press('Save', old());
    expect([again.status, again.alert]).toEqual([409, expect.stringContaining('over a week')]);
    expect(await users.show(db, user)).not.toHaveProperty('name');
    await again.press('Save');
    expect(await users.show(db, user)).toMatchObject({ name: 'Typed' });
  });

  test('is not filled in by another site', async () => {
    const form = await admin.open(`/console/users/edit?entry=${await newUser(auth)}`);
    const tab = await form.press('Save', old(), { 'sec-fetch-site': 'same-site' });
    expect([tab.status, tab.has('Save')]).toEqual([403, false]);
  });
});
