import { Secret } from 'otpauth';
import { describe, expect, test } from 'vitest';
import { Visitor } from '../../../../../test/support/visitor.js';
import {
  auth,
  lines,
  load,
  loadAll,
  named,
  OUTSIDE,
  outcomes,
  PBKDF2,
  stored,
  TOTP_SECRET,
  TYPED,
  takesCodeOf,
  UNCONFIRMED,
} from './support.js';

describe('Keycloak', () => {
  const credential = (type, secret, data) => ({
    type,
    secretData: JSON.stringify(secret),
    credentialData: JSON.stringify(data),
  });
  const password = (algorithm = 'pbkdf2-sha256') =>
    credential(
      'password',
      { value: PBKDF2[algorithm] ?? 'AAAA', salt: 'ek/zjeOd1UCDPvPaZbTwZw==' },
      { hashIterations: 1000, algorithm },
    );
  const otp = (value, more) =>
    credential('otp', { value }, { subType: 'totp', digits: 6, period: 30, algorithm: 'HmacSHA1', ...more });
  const user = (username, more) => ({
    id: `id-${username}`,
    username,
    enabled: true,
    totp: false,
    credentials: [password()],
    requiredActions: [],
    ...more,
  });

  test('keeps each kind of password, and leaves out who is no local person', async () => {
    const argon2 = credential(
      'password',
      { value: 'cKx2qp0s6zP15+VnN+YB69bxWS6fCPmSPg/qikmM7kc=', salt: 'IWQqbuin9T78F8rBw3Cerw==' },
      {
        hashIterations: 3,
        algorithm: 'argon2',
        additionalParameters: { memory: ['256'], type: ['id'], version: ['1.3'], parallelism: ['4'] },
      },
    );
    const before8 = {
      type: 'password',
      hashedSaltedValue: PBKDF2.pbkdf2,
      salt: 'ek/zjeOd1UCDPvPaZbTwZw==',
      hashIterations: 1000,
      algorithm: 'pbkdf2',
    };
    const summary = await load({
      realm: 'shop',
      enabled: true,
      users: [
        ...Object.keys(PBKDF2).map((algorithm) => user(algorithm, { credentials: [password(algorithm)] })),
        user('argon2', { credentials: [argon2] }),
        user('old', { credentials: [before8] }),
        user('plain', { credentials: [{ type: 'password', value: TYPED }], requiredActions: ['UPDATE_PASSWORD'] }),
        user('off', { enabled: false }),
        user('unsaid', { enabled: undefined }),
        user('service-account-till', { serviceAccountClientId: 'till' }),
        user('from-ldap', { federationLink: 'ldap', credentials: [] }),
      ],
    });
    expect(summary).toMatchObject({ format: 'Keycloak', imported: 8, left_out: 2 });
    expect(summary.notes).toEqual(
      expect.arrayContaining(['Left out service accounts: 1.', expect.stringMatching(/^Had to change.*: plain\.$/)]),
    );
    expect(await outcomes()).toEqual({
      ...Object.fromEntries([...Object.keys(PBKDF2), 'argon2', 'old', 'plain'].map((name) => [name, `id-${name}`])),
      off: 'disabled',
      unsaid: 'disabled',
    });
  });

  test("gives the roles of groups, their parents and composites, also from the realm's own file", async () => {
    const realm = {
      realm: 'shop',
      roles: {
        realm: [
          {
            name: 'default-roles-shop',
            composites: { realm: ['offline_access', 'customer'], client: { account: ['view-profile'] } },
          },
          { name: 'manager', composites: { realm: ['manager', 'clerk'], client: { till: ['open'] } } },
        ],
        client: { till: [{ name: 'open', composites: { client: { till: ['count'] } } }] },
      },
      groups: [
        { path: '/staff', realmRoles: ['badge'], subGroups: [{ path: '/staff/leads', realmRoles: ['manager'] }] },
      ],
    };
    await loadAll([
      realm,
      { realm: 'shop', users: [user('ann', { realmRoles: ['default-roles-shop'], groups: ['/staff/leads'] })] },
    ]);
    const { roles, groups } = (await stored('ann')).definition;
    expect(roles.toSorted()).toEqual(['badge', 'clerk', 'customer', 'manager', 'till:count', 'till:open']);
    expect(groups).toEqual(['staff/leads']);
  });

  test('carries TOTP over, and names those whose factor cannot be', async () => {
    const withFactor = (name, factor) => user(name, { credentials: [password(), factor] });
    const summary = await load([
      withFactor('text', otp('twenty letters long!')),
      withFactor('base32', otp(TOTP_SECRET, { secretEncoding: 'BASE32' })),
      withFactor('eight', otp('twenty letters long!', { digits: 8 })),
      withFactor('key', { type: 'webauthn' }),
    ]);
    expect(summary).toMatchObject({ with_second_factor: 2, lost_second_factor: ['eight', 'key'] });
    expect(await outcomes()).toMatchObject({ text: 'second factor', base32: 'second factor' });
    expect(await takesCodeOf('text', Secret.fromUTF8('twenty letters long!'))).toBe('good');
    expect(await takesCodeOf('base32', TOTP_SECRET)).toBe('good');
    expect((await (await new Visitor(auth).open('/sign-in')).signIn('text', TYPED)).text).toMatch(/code/i);
  });

  test('disables who had to verify their address, by a required action or by the realm', async () => {
    const address = (name, emailVerified, ...requiredActions) =>
      user(name, { email: `${name}@example.com`, emailVerified, requiredActions });
    const users = [
      address('asked', false, 'VERIFY_EMAIL'),
      address('done', true, 'VERIFY_EMAIL'),
      address('new', false),
    ];
    const strict = await load({ realm: 'shop', verifyEmail: true, users: [...users, user('bare')] }, { dryRun: true });
    expect(strict.disabled_users).toEqual(['asked', 'new']);
    const unsaid = await load(users, { dryRun: true });
    expect(unsaid.notes.join()).toContain("the realm's own file");
    expect(unsaid.disabled_users).toEqual(['asked', 'new']);
    const summary = await load({ realm: 'shop', verifyEmail: false, users });
    expect(named(summary, UNCONFIRMED)).toEqual(['asked']);
    expect(summary.notes.join()).not.toContain("the realm's own file");
    expect(await outcomes()).toEqual({ asked: 'disabled', done: 'id-done', new: 'id-new' });
  });

  describe('takes one realm with its settings', () => {
    const acme = { realm: 'acme', enabled: true, verifyEmail: true };
    const acmeUsers = { realm: 'acme', users: [user('eve', { email: 'eve@example.com', emailVerified: false })] };
    const master = { realm: 'master', enabled: true, verifyEmail: false, users: [user('admin')] };

    test('and refuses the files of two, or two versions of one', async () => {
      await expect(loadAll([acme, acmeUsers, master])).rejects.toThrow(/realms: acme, master\. .*acme-realm\.json/);
      await expect(loadAll([acme, acmeUsers, { ...acme, verifyEmail: false }])).rejects.toThrow('different settings');
      expect(await loadAll([acme, acmeUsers])).toMatchObject({ disabled_users: ['eve'] });
    });

    test.each([
      ['a list', [{ ...acme, ...acmeUsers }, master]],
      ['lines', lines(acme, acmeUsers, master)],
    ])('and refuses two in one file, as %s', async (_, file) => {
      await expect(load(file)).rejects.toThrow('kc.sh export --realm NAME');
    });

    test('and refuses a file of users alone', async () => {
      await expect(load(acmeUsers)).rejects.toThrow('Name acme-realm.json as well');
    });
  });

  test('disables everyone in a disabled realm', async () => {
    expect(named(await load({ realm: 'shop', enabled: false, users: [user('ann')] }), 'Are in a')).toEqual(['ann']);
    expect(await outcomes()).toEqual({ ann: 'disabled' });
  });

  test('names who had a temporary password or other required actions', async () => {
    const summary = await load([
      user('temporary', { credentials: [{ type: 'password', value: TYPED, temporary: true }] }),
      user('both', { requiredActions: ['UPDATE_PASSWORD', 'CONFIGURE_TOTP'] }),
      user('none'),
    ]);
    expect(named(summary, 'Had to change')).toEqual(['temporary', 'both']);
    expect(named(summary, 'Had other required actions')).toEqual(['both']);
  });

  test('leaves out who came in only through an identity provider or a directory', async () => {
    const federatedIdentities = [{ identityProvider: 'google', userId: '7' }];
    const summary = await load([
      user('brokered', { federatedIdentities, credentials: [otp('twenty letters long!')] }),
      user('linked', { federatedIdentities }),
      user('passkey', { federatedIdentities, credentials: [{ type: 'webauthn-passwordless' }] }),
      user('ldap', { federationLink: 'ldap' }),
    ]);
    expect(named(summary, OUTSIDE)).toEqual(['brokered']);
    expect(summary).toMatchObject({ left_out: 2, left_out_users: ['brokered', 'ldap'] });
    expect(await outcomes()).toEqual({ linked: 'id-linked', passkey: 'no password' });
  });

  test("makes no administrator of a client's role", async () => {
    const summary = await load([user('ann', { clientRoles: { keyturn: ['admin'], till: ['open'] } })]);
    expect(named(summary, 'Had a keyturn: role')).toEqual(['ann']);
    expect((await stored('ann')).definition.roles).toEqual(['till:open']);
  });

  test('stops at a hash of an extension, unless told to drop it', async () => {
    const file = [user('ann', { credentials: [password('own-digest')] })];
    await expect(load(file)).rejects.toThrow(/user 1: password_hash: .*--drop-unknown-hashes/);
    expect((await load(file, { dropUnknownHashes: true })).notes).toContainEqual(
      expect.stringMatching(/without a password \(1\): ann/),
    );
  });
});
