import { hash as bcrypt } from '@node-rs/bcrypt';
import { describe, expect, test } from 'vitest';
import { readUserFiles } from '../../../src/operations/user-import/read.js';
import {
  ASP_NET,
  auth,
  BCRYPT,
  DJANGO,
  FIREBASE,
  lines,
  load,
  named,
  OUTSIDE,
  outcomes,
  save,
  stored,
  TOTP_SECRET,
  TYPED,
  takesCodeOf,
  UNCONFIRMED,
  UNUSABLE,
} from './support.js';

test('Django, as CSV and from dumpdata', async () => {
  const unusable = `!${'Ab1x'.repeat(10)}`;
  const table = lines(
    'id,password,last_login,username,is_active',
    `1,${DJANGO},,ann,t`,
    `2,${DJANGO},,bob,f`,
    `3,${unusable},,sso,t`,
  );
  expect(await load(table)).toMatchObject({ format: 'Django', without_password: 1 });
  const dumped = (groups) => [
    { model: 'auth.group', pk: 1, fields: { name: 'editors' } },
    {
      model: 'auth.user',
      pk: 4,
      fields: { password: DJANGO, username: 'eve', is_active: true, is_superuser: true, groups, user_permissions: [] },
    },
  ];
  await expect(load(dumped([1]))).rejects.toThrow('--natural-foreign');
  await load(dumped([['editors']]));
  expect(await outcomes()).toEqual({ ann: '1', bob: 'disabled', sso: 'no password', eve: '4' });
  expect((await stored('eve')).definition).toMatchObject({ groups: ['editors'], roles: [] });
  expect((await auth.signIn('sso', { password: unusable })).status).toBe(400);
});

test('Django takes nothing but a hash for a password, and lets no such user reset one', async () => {
  const table = (...passwords) =>
    lines(
      'id,username,password,is_superuser,is_active,email,email_verified',
      ...passwords.map((password, id) => `${id},u${id},${password},f,t,u${id}@example.com,t`),
    );
  await expect(load(table(BCRYPT))).rejects.toThrow(/row 2: password: .*--format plain/);
  await expect(load(table('5f4dcc3b5aa765d61d8327deb882cf99'))).rejects.toThrow('--drop-unknown-hashes');
  const summary = await load(table(DJANGO, 'managed-by-ldap', `!${DJANGO}`, TYPED));
  expect(named(summary, UNUSABLE)).toEqual(['u1', 'u2', 'u3']);
  expect(await outcomes()).toEqual({ u0: '0', u1: 'no password', u2: 'no password', u3: 'no password' });
  expect((await stored('u0')).definition.email_verified).toBe(true);
  expect((await stored('u1')).definition.email_verified).toBe(false);
});

describe('Supabase lets in', () => {
  const AT = '2024-05-01 10:00:00+00';
  const user = (id, more) => ({
    id,
    aud: 'authenticated',
    email: `${id}@example.com`,
    encrypted_password: BCRYPT,
    email_confirmed_at: AT,
    banned_until: null,
    ...more,
  });

  test('only those who confirmed their address or phone', async () => {
    const users = [
      user('mail', { username: 'null' }),
      user('sms', { email_confirmed_at: null, phone: '15550100', phone_confirmed_at: AT }),
      user('never', { email_confirmed_at: null }),
      user('unsaid', { email_confirmed_at: undefined }),
    ];
    expect(await load(users, { dryRun: true, allowUnconfirmed: true })).toMatchObject({ disabled_users: [] });
    expect(named(await load(users), UNCONFIRMED)).toEqual(['never@example.com', 'unsaid@example.com']);
    expect(await outcomes()).toEqual({
      'mail@example.com': 'mail',
      '15550100': 'sms',
      'never@example.com': 'disabled',
      'unsaid@example.com': 'disabled',
    });
  });

  test('nobody by an address that they had not confirmed', async () => {
    const users = [
      user('sms', { email_confirmed_at: null, phone: '15550100', phone_confirmed_at: AT }),
      user('either', { email_confirmed_at: null, phone: '15550101', confirmed_at: AT }),
      user('both', { phone: '15550102', phone_confirmed_at: AT }),
      user('unlisted', { email_confirmed_at: null, phone_confirmed_at: AT }),
      user('unsaid', { email_confirmed_at: undefined, phone: '15550103', confirmed_at: AT }),
      user('only', { email_confirmed_at: undefined, confirmed_at: AT }),
    ];
    expect(named(await load(users), 'Had confirmed only their phone')).toEqual(['15550100', '15550101']);
    expect(await outcomes()).toEqual({
      '15550100': 'sms',
      '15550101': 'either',
      'both@example.com': 'both',
      'unlisted@example.com': 'disabled',
      'unsaid@example.com': 'disabled',
      'only@example.com': 'only',
    });
    expect((await auth.signIn('sms@example.com', { password: TYPED, scope: 'contacts:read' })).status).toBe(400);
  });

  test('nobody by an unconfirmed address that --columns makes the user name', async () => {
    const users = [user('sms', { email_confirmed_at: null, phone: '15550100', phone_confirmed_at: AT })];
    await load(users, { columns: ['username=email'] });
    expect((await auth.signIn('sms@example.com', { password: TYPED, scope: 'contacts:read' })).status).toBe(400);
  });

  test('no social user by a hash of the empty password, and names those with a real one', async () => {
    const raw_app_meta_data = { provider: 'google', providers: ['google'] };
    const users = [
      user('empty', { raw_app_meta_data, encrypted_password: await bcrypt('', 4) }),
      user('real', { raw_app_meta_data }),
      user('local', { raw_app_meta_data: { providers: ['email'] } }),
    ];
    const summary = await load(users);
    expect(named(summary, OUTSIDE)).toEqual(['empty@example.com']);
    expect(named(summary, 'Had only an outside provider')).toEqual(['real@example.com']);
    expect(await outcomes()).toEqual({ 'real@example.com': 'real', 'local@example.com': 'local' });
    await load(users, { skipExisting: true, includeOutsideUsers: true });
    expect(await outcomes()).toMatchObject({ 'empty@example.com': 'no password' });
  });

  test('no user of single sign-on, and a social one only with a password', async () => {
    const through = (...providers) => JSON.stringify({ provider: providers[0], providers });
    const users = [
      user('sso', { is_sso_user: true }),
      user('social', { encrypted_password: '', raw_app_meta_data: through('google') }),
      user('both', { raw_app_meta_data: through('google') }),
      user('link', { encrypted_password: '', raw_app_meta_data: through('google', 'email') }),
    ];
    expect(named(await load(users), OUTSIDE)).toEqual(['sso@example.com', 'social@example.com']);
    expect(await outcomes()).toEqual({ 'both@example.com': 'both', 'link@example.com': 'no password' });
    await load(users, { skipExisting: true, includeOutsideUsers: true });
    expect(await outcomes()).toMatchObject({ 'sso@example.com': 'no password', 'social@example.com': 'no password' });
  });
});

test('Supabase', async () => {
  const row = (id, banned = 'null', deleted = 'null', email = `${id}@example.com`, anonymous = false) =>
    `${id},authenticated,authenticated,${email},${BCRYPT},2024-05-01 10:00:00.123+00,0,${banned},${deleted},${anonymous},"{""full_name"":""N""}"`;
  const heading =
    'id,aud,role,email,encrypted_password,email_confirmed_at,email_change_confirm_status,banned_until,deleted_at,is_anonymous,raw_user_meta_data';
  const rows = [
    row('a'),
    row('b', '2999-01-01 00:00:00+00'),
    row('c', '2001-01-01 00:00:00+00'),
    row('d', '', '2024-06-01 00:00:00+00', 'scrambled'),
    row('e', '', '', '', true),
  ];
  expect(await load(lines(heading, ...rows))).toMatchObject({ format: 'Supabase', left_out: 2 });
  expect(await outcomes()).toEqual({ 'a@example.com': 'a', 'b@example.com': 'disabled', 'c@example.com': 'c' });
  expect((await stored('a@example.com')).definition).toMatchObject({ name: 'N', email_verified: true, roles: [] });
  await expect(load(lines(heading, row('f', 'next year')))).rejects.toThrow('row 2: locked_until: must be a time');
});

test('Firebase, with the parameters as its console shows them', async () => {
  const { signerKey, ...password } = FIREBASE;
  const users = [
    { localId: 'a', email: 'a@example.com', ...password, providerUserInfo: [] },
    { localId: 'b', email: 'b@example.com', ...password, disabled: true },
    { localId: 'c', phoneNumber: '+15550100' },
    { localId: 'anonymous' },
  ];
  await expect(load({ users })).rejects.toThrow('--hash-config');
  const hashConfig = save(
    `hash_config {\n  algorithm: SCRYPT,\n  base64_signer_key: ${signerKey},\n  base64_salt_separator: Bw==,\n  rounds: 8,\n  mem_cost: 14,\n}`,
  );
  const { stdout } = await auth.cli(['users', 'import', save({ users }), '--keep-ids', '--hash-config', hashConfig]);
  expect(stdout).toMatch(/^Format: Firebase\.\n.*Imported 3/s);
  expect((await auth.signIn('a@example.com', { password: 'Password-1' })).status).toBe(400);
  expect(await outcomes()).toEqual({ 'a@example.com': 'a', 'b@example.com': 'disabled', '+15550100': 'no password' });
  await expect(load(`a,a@example.com,false${','.repeat(26)}`)).rejects.toThrow('Export JSON instead');
});

test('Firebase leaves out who has only a provider, also one that its export hides', async () => {
  const user = (localId, more) => ({ localId, email: `${localId}@example.com`, emailVerified: true, ...more });
  const users = [
    user('google', { providerUserInfo: [{ providerId: 'google.com' }] }),
    user('apple', { providerUserInfo: [] }),
    user('sms', { providerUserInfo: [], phoneNumber: '+15550100' }),
    user('invited'),
  ];
  const summary = await load({ users });
  expect(named(summary, OUTSIDE)).toEqual(['google@example.com']);
  // A user whose hash the export strips has the same entry.
  expect(named(summary, 'Left out users who had a password that Firebase does not export')).toEqual([
    'apple@example.com',
  ]);
  expect(await outcomes()).toEqual({ 'sms@example.com': 'no password', 'invited@example.com': 'no password' });
});

test('ASP.NET Identity disables the unconfirmed, and leaves out who has only an external login', async () => {
  const summary = await load(
    lines(
      'Id,UserName,PasswordHash,SecurityStamp,EmailConfirmed,LockoutEnd,LockoutEnabled',
      `1,confirmed,${ASP_NET},S,1,2999-01-01,0`,
      `2,waiting,${ASP_NET},S,0,NULL,1`,
      '3,external,NULL,S,1,NULL,1',
    ),
  );
  expect([named(summary, UNCONFIRMED), named(summary, OUTSIDE)]).toEqual([['waiting'], ['external']]);
  expect(await outcomes()).toEqual({ confirmed: '1', waiting: 'disabled' });
});

test('Entra leaves out guests and federated users, and disables who has not accepted an invitation', async () => {
  const user = (id, more) => ({ id, userPrincipalName: `${id}@example.com`, accountEnabled: true, ...more });
  const identities = (signInType, issuer) => [{ signInType: 'userPrincipalName' }, { signInType, issuer }];
  const value = [
    user('member', { userType: 'Member', identities: identities('federated', 'phone') }),
    user('internal', { userType: 'Guest', identities: identities('emailAddress', 'example.com') }),
    user('unsaid', { accountEnabled: null }),
    user('partner_example.org#EXT#', { userType: 'Member' }),
    user('social', { identities: identities('federated', 'google.com') }),
    user('invited', { userType: 'Guest', externalUserState: 'PendingAcceptance' }),
  ];
  expect(named(await load({ value }), OUTSIDE)).toHaveLength(3);
  expect(await outcomes()).toEqual({
    'member@example.com': 'no password',
    'internal@example.com': 'no password',
    'unsaid@example.com': 'disabled',
  });
  const rest = await load({ value }, { skipExisting: true, includeOutsideUsers: true });
  expect(rest).toMatchObject({ imported: 3, disabled_users: ['invited@example.com'] });
});

test('Okta leaves out the users of other providers, and disables who has not activated', async () => {
  const user = (login, type, status = 'ACTIVE') => ({
    id: login,
    status,
    credentials: { provider: { type } },
    profile: { login },
  });
  const outside = ['FEDERATION', 'SOCIAL', 'ACTIVE_DIRECTORY', 'LDAP'];
  const users = [
    user('own', 'OKTA'),
    user('pending', 'OKTA', 'PROVISIONED'),
    ...outside.map((type) => user(type, type)),
  ];
  expect(named(await load(users), OUTSIDE)).toEqual(outside);
  expect(await outcomes()).toEqual({ own: 'no password', pending: 'disabled' });
});

test('WordPress', async () => {
  const row = (id, status, spam, deleted) =>
    `${id},u${id},${BCRYPT},u${id}@example.com,,${status},U,${spam},${deleted}`;
  const heading = 'ID,user_login,user_pass,user_email,user_activation_key,user_status,display_name,spam,deleted';
  const summary = await load(lines(heading, row(1, 0, 0, 0), row(2, 2, 0, 0), row(3, 0, 1, 0), row(4, 0, 0, 1)));
  expect(summary).toMatchObject({ format: 'WordPress', left_out: 1 });
  expect(await outcomes()).toEqual({ u1: '1', u2: 'disabled', u3: 'disabled' });
  expect((await stored('u1')).definition).toMatchObject({ email: 'u1@example.com', name: 'U' });
});

test.each([
  ['is_active', `username,password,is_superuser\nann,${DJANGO},f`, 't'],
  ['banned_until', 'email,aud,encrypted_password,email_confirmed_at\na@example.com,authenticated,,2024-01-01', ''],
  ['raw_app_meta_data', 'email,aud,encrypted_password\na@example.com,authenticated,', '{}'],
  ['LockoutEnd', `UserName,PasswordHash,SecurityStamp\nann,${ASP_NET},S`, ''],
  ['EmailConfirmed', `UserName,PasswordHash,SecurityStamp\nann,${ASP_NET},S`, '1'],
  ['accountEnabled', 'userPrincipalName,id\na@example.com,1', 'True'],
  ['blocked', 'user_id,email\nauth0|1,a@example.com', ''],
])('an export without %s gets a warning', (heading, table, value) => {
  const notes = (content) => readUserFiles([save(content)]).notes.filter((note) => note.includes(`Export ${heading}`));
  expect(notes(table)).toHaveLength(1);
  expect(notes(`${table.replace('\n', `,${heading}\n`)},${value}`)).toEqual([]);
});

describe('a page of a longer list', () => {
  const warns = (...pages) => /more pages/.test(readUserFiles(pages.map(save)).notes.join());
  const graph = (id, more) => ({ ...more, value: [{ id, userPrincipalName: `${id}@example.com` }] });
  const next = { '@odata.nextLink': 'https://graph.example/users?page=2' };

  test('says so, unless the last page is named too', () => {
    expect(warns(graph(1, next))).toBe(true);
    expect(warns(graph(1, next), graph(2, next))).toBe(true);
    expect(warns(graph(2), graph(1, next))).toBe(false);
  });

  test.each([
    [{ nextPageToken: 'a' }, { nextPageToken: '' }],
    [{ next: 'a' }, { next: null }],
    [{ has_more: true }, { has_more: false }],
    [{ total: 2 }, { total: 1 }],
  ])('is also told by %j', (partial, whole) => {
    const users = [{ username: 'ann' }];
    expect([warns({ ...partial, users }), warns({ ...whole, users })]).toEqual([true, false]);
  });

  test("is suspected in a full page of Okta's", () => {
    const page = (length) => Array.from({ length }, (_, id) => ({ status: 'ACTIVE', profile: { login: `u${id}` } }));
    expect([warns(page(200)), warns(page(199))]).toEqual([true, false]);
  });
});

test('ASP.NET Identity', async () => {
  const row = (name, end, twoFactor = 0, key = 'NULL') =>
    `${name}-id,${name},${ASP_NET},STAMP,${twoFactor},${end},1,${key}`;
  const summary = await load(
    lines(
      'Id,UserName,PasswordHash,SecurityStamp,TwoFactorEnabled,LockoutEnd,LockoutEnabled,AuthenticatorKey',
      row('free', '2001-01-01 00:00:00.0000000 +01:00', 0, TOTP_SECRET),
      row('banned', '9999-12-31 23:59:59.9999999 +00:00'),
      row('app', 'NULL', 1, TOTP_SECRET),
      row('sms', 'NULL', 1),
    ),
  );
  expect(summary).toMatchObject({ format: 'ASP.NET Identity', lost_second_factor: ['sms'] });
  expect(await outcomes()).toEqual({ free: 'free-id', banned: 'disabled', app: 'second factor', sms: 'sms-id' });
  expect(await takesCodeOf('app', TOTP_SECRET)).toBe('good');
});

test.each([
  [
    'Microsoft Entra ID',
    lines('userPrincipalName,id,accountEnabled,state', 'on@example.com,1,True,WA', 'off@example.com,2,False,WA'),
  ],
  [
    'Microsoft Entra ID',
    lines(
      'User principal name,Object Id,Block credential,Password never expires,StateOrProvince,DirSyncEnabled',
      'on@example.com,1,False,True,WA,True',
      'off@example.com,2,True,True,WA,True',
    ),
  ],
  [
    'Microsoft Entra ID',
    {
      '@odata.context': 'users',
      value: [true, false].map((on, id) => ({
        id,
        userPrincipalName: `${on ? 'on' : 'off'}@example.com`,
        accountEnabled: on,
      })),
    },
  ],
  [
    'Okta',
    ['ACTIVE', 'SUSPENDED'].map((status, id) => ({
      id,
      status,
      credentials: { password: {} },
      profile: { login: `${id ? 'off' : 'on'}@example.com` },
    })),
  ],
  [
    'Okta',
    lines(
      'User,User ID,Login,Status,Activation Date',
      'On,1,on@example.com,Password expired,',
      'Off,2,off@example.com,LOCKED_OUT,',
    ),
  ],
  [
    'Okta',
    lines(
      'User Id,Login,Primary Email,Status',
      '1,on@example.com,on@example.com,ACTIVE',
      '2,off@example.com,off@example.com,SUSPENDED',
    ),
  ],
])('%s, without passwords (%#)', async (format, file) => {
  expect(await load(file)).toMatchObject({ format });
  expect(await outcomes()).toEqual({ 'on@example.com': 'no password', 'off@example.com': 'disabled' });
});

test('htpasswd', async () => {
  const file = lines(
    '# staff',
    'ann:$apr1$DBi0Ex40$XidyPSGgKrlP8JriWdwbk0',
    '',
    `bob:${BCRYPT}:Bob, sales`,
    `eve:!${BCRYPT}`,
    `#gone:${BCRYPT}`,
  );
  await expect(load(file)).rejects.toThrow('line 2: id: must be');
  expect(await load(file, { keepIds: false })).toMatchObject({ format: 'htpasswd' });
  expect(await outcomes()).toEqual({
    ann: expect.stringMatching(/^user_/),
    bob: expect.stringMatching(/^user_/),
    eve: 'disabled',
  });
});
