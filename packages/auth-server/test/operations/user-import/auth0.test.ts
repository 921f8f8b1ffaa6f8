import { describe, expect, test } from 'vitest';
import { BCRYPT, lines, load, loadAll, named, OUTSIDE, outcomes, stored } from './support.js';

describe('Auth0', () => {
  const hashes = lines(
    ...['a', 'b', 'c'].map((id) => ({
      _id: { $oid: id },
      email: `${id}@example.com`,
      passwordHash: BCRYPT,
      password_set_date: { $date: '2024-01-01' },
      tenant: 'shop',
      connection: 'users',
    })),
  );
  const profiles = lines(
    'user_id,email,name,blocked,multifactor',
    `"'auth0|a","'a@example.com","'A",,`,
    `"'auth0|b","'b@example.com","'B",true,`,
    `"'auth0|c","'c@example.com","'C",false,"'[""guardian""]"`,
    `"'email|7","'d@example.com","''t Hooft",,"'[]"`,
  );

  test.each([
    ['profiles', [profiles, hashes]],
    ['hashes', [hashes, profiles]],
  ])('joins its two files, %s first', async (_, files) => {
    const summary = await loadAll(files);
    expect(summary).toMatchObject({ format: 'Auth0', imported: 4, lost_second_factor: ['c@example.com'] });
    expect(summary.notes.join()).not.toContain('who is blocked');
    expect(await outcomes()).toEqual({
      'a@example.com': 'auth0|a',
      'b@example.com': 'disabled',
      'c@example.com': 'auth0|c',
      'd@example.com': 'no password',
    });
    expect((await stored('d@example.com')).definition.name).toBe("'t Hooft");
  });

  test('says what the hashes alone do not show', async () => {
    expect((await load(hashes)).notes.join()).toContain('does not say who is blocked');
  });

  const hashOf = (id, more) => ({
    _id: { $oid: id },
    passwordHash: BCRYPT,
    tenant: 'shop',
    connection: 'users',
    ...more,
  });
  const profile = (user_id, name, more) => ({ user_id, email: `${name}@example.com`, ...more });
  const inBothOrders = (name, files, check) =>
    test.each([
      ['profiles', files],
      ['hashes', files.toReversed()],
    ])(`${name}, %s first`, async (_, ordered) => check(await loadAll(ordered)));

  inBothOrders(
    'joins by id, wherever a hash has its address',
    [
      lines(
        profile('auth0|a', 'a', { blocked: true }),
        profile('auth0|b', 'b'),
        profile('auth0|c', 'c', { blocked: true }),
        profile('auth0|own', 'd'),
      ),
      lines(
        hashOf('a', { identifiers: [{ type: 'email', value: 'a@example.com', verified: true }] }),
        hashOf('b'),
        hashOf('c', { email: 'before@example.com', email_verified: true }),
        hashOf('d', { alt_id: 'own' }),
      ),
    ],
    async () => {
      expect(await outcomes()).toEqual({
        'a@example.com': 'disabled',
        'b@example.com': 'auth0|b',
        'c@example.com': 'disabled',
        'd@example.com': 'auth0|own',
      });
      expect((await stored('a@example.com')).definition.email_verified).toBe(true);
      expect((await stored('c@example.com')).definition.email_verified).not.toBe(true);
    },
  );

  test('names a user by the identifiers of their hash', async () => {
    const identifiers = [
      { type: 'username', value: 'ann' },
      { type: 'phone_number', value: '+15550100', verified: true },
    ];
    await load(lines(hashOf('a', { identifiers })));
    expect(await outcomes()).toEqual({ ann: 'auth0|a' });
    expect((await stored('ann')).definition).toMatchObject({ phone_number: '+15550100', phone_number_verified: true });
  });

  inBothOrders(
    'makes one user of a password and another login, and none of an outside login alone',
    [
      lines(
        profile('google-oauth2|1', 'separate'),
        profile('email|1', 'separate'),
        profile('auth0|a', 'separate', { email_verified: true }),
        profile('google-oauth2|2', 'linked', {
          identities: [
            { provider: 'google-oauth2', user_id: '2' },
            { provider: 'auth0', user_id: 'b' },
          ],
        }),
        profile('github|3', 'blocked', { blocked: true }),
        profile('samlp|corp|4', 'outside', { email_verified: true }),
      ),
      lines(
        hashOf('a', { email: 'separate@example.com' }),
        hashOf('b', { email: 'private@example.com' }),
        hashOf('c', { email: 'Blocked@example.com', email_verified: true }),
        hashOf('d', { email: 'gone@example.com' }),
      ),
    ],
    async (summary) => {
      expect(await outcomes()).toEqual({
        'separate@example.com': 'auth0|a',
        'linked@example.com': 'google-oauth2|2',
        'Blocked@example.com': 'disabled',
        'gone@example.com': 'disabled',
      });
      expect(named(summary, OUTSIDE)).toEqual(['outside@example.com']);
      expect(named(summary, 'Have a hash but no profile')).toEqual(['gone@example.com']);
    },
  );

  describe('with a password and another login at one address', () => {
    const pair = (isVerified, id, more) => [
      lines(
        profile('auth0|a', 'a', { email_verified: isVerified }),
        profile(id, 'a', { email_verified: true, ...more }),
      ),
      lines(hashOf('a')),
    ];

    test.each([
      [true, true, 'Left out second logins', 'disabled'],
      [true, false, 'Left out second logins', 'auth0|a'],
      [false, true, OUTSIDE, 'disabled'],
      [false, false, OUTSIDE, 'auth0|a'],
    ])('names the other (verified: %s, other blocked: %s)', async (isVerified, blocked, note, outcome) => {
      const summary = await loadAll(pair(isVerified, 'google-oauth2|1', { blocked }));
      expect(named(summary, note)).toEqual(['a@example.com']);
      expect(named(summary, 'Have not verified an address')).toEqual(isVerified ? [] : ['a@example.com']);
      expect(await outcomes()).toEqual({ 'a@example.com': outcome });
    });

    test.each([
      ['email|1', {}],
      ['google-oauth2|1', { includeOutsideUsers: true }],
    ])('gives the name to a verified %s, and not to an unverified password', async (id, options) => {
      expect(named(await loadAll(pair(false, id), options), 'Left out unverified')).toEqual(['a@example.com']);
      expect(await stored('a@example.com')).toMatchObject({ id, passwordHash: null });
    });

    test.each([
      [true, 'auth0|a'],
      [false, 'disabled'],
    ])("lets the other's profile speak for a hash only if that is verified (%s)", async (email_verified, outcome) => {
      const hash = hashOf('a', { email: 'a@example.com', email_verified });
      await loadAll([lines(profile('google-oauth2|1', 'a', { blocked: false })), lines(hash)]);
      expect(await outcomes()).toEqual({ 'a@example.com': outcome });
    });
  });

  test('disables a hash without a profile, if the profile at its address shows that it is not linked', async () => {
    const identities = [{ provider: 'google-oauth2', user_id: '1' }];
    await loadAll([
      lines(profile('google-oauth2|1', 'a', { blocked: false, identities })),
      lines(hashOf('a', { email: 'a@example.com', email_verified: true })),
    ]);
    expect(await outcomes()).toEqual({ 'a@example.com': 'disabled' });
  });

  test('warns of profiles without blocked, and imports them', async () => {
    const summary = await loadAll([lines(profile('auth0|a', 'a')), lines(hashOf('a'))]);
    expect(summary.notes.join()).toContain('does not say who is blocked');
    expect(await outcomes()).toEqual({ 'a@example.com': 'auth0|a' });
  });
});
