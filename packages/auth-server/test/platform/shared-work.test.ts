import { EXPIRY_MARGIN_SECONDS } from '@keyturn/shared';
import type { Queryable } from '@keyturn/shared/service';
import { decodeJwt } from 'jose';
import { afterAll, describe, expect, test } from 'vitest';
import { AuthServer, CONTACTS, TESTER } from '../../../../test/support/auth-server.js';
import { holdOpen } from '../../../../test/support/hold-open.js';
import { BROWSER_SETUP, newUser, Visitor } from '../../../../test/support/visitor.js';
import { lockApiKey } from '../../src/model/api-keys/store.js';
import { revokeKeys } from '../../src/model/keys/manage.js';
import { browserFinder } from '../../src/model/sessions/store.js';
import { findUser, lockUser } from '../../src/model/users/store.js';
import { apiKeys, revokeApiKey } from '../../src/operations/entries/api-keys.js';
import { users } from '../../src/operations/entries/users.js';
import { searchAudit } from '../../src/platform/audit/store.js';
import { makeChange } from '../../src/platform/changes/change.js';
import { sharedChange } from '../../src/platform/changes/shared-change.js';
import { readHead } from '../../src/platform/changes/store.js';
import { PATHS } from '../../src/platform/paths.js';

const auth = await AuthServer.start({
  setup: BROWSER_SETUP,
  env: { KEYTURN_DATABASE_POOL_SIZE: '2', KEYTURN_REFRESH_GRACE: '0s' },
});
const { db } = auth.installation;
afterAll(() => auth.close());

await db.query('create table scratch (id int primary key)');

describe('a transaction', () => {
  const circular = {};
  circular.self = circular;

  test.each([
    ['the server refuses', ['insert into scratch values (1)'], 'duplicate key'],
    ['the driver cannot send', ['insert into scratch select 2 where $1::jsonb is null', [circular]], 'circular'],
  ])('commits nothing if %s an enqueued write', async (_, statement, message) => {
    const work = async (tx) => {
      await tx.query('insert into scratch values (1)');
      tx.enqueue(...statement);
    };
    await expect(db.transaction(work)).rejects.toThrow(message);
    expect(await db.query('select from scratch')).toEqual([]);
  });

  test('runs statements in the order in which they were made, and none after its end', async () => {
    let kept: Queryable;
    const counted = db.transaction(async (tx) => {
      kept = tx;
      tx.enqueue('insert into scratch values (1)');
      return (await Promise.all([tx.read('select from scratch'), tx.query('delete from scratch')]))[0];
    });
    expect(await counted).toHaveLength(1);
    await expect(kept.query('select')).rejects.toThrow('after the end');
  });
});

describe('revocations that wait together', () => {
  test('commit together, each under its own name in the audit log', async () => {
    const names = [await newUser(auth), await newUser(auth), await newUser(auth)];
    const visitors = names.map(() => new Visitor(auth));
    const tokens = await Promise.all(visitors.map((visitor, at) => visitor.tokens(names[at])));
    const pages = await Promise.all(visitors.map((visitor) => visitor.open('/account')));
    const others = [(await auth.signIn()).body, (await auth.signIn('reader', {}, 'phone')).body];

    const release = await holdOpen((stay) => makeChange(auth.installation, TESTER, stay));
    const replies = Promise.all([
      ...[...pages, pages[0]].map((page) => page.press('Sign out')),
      ...['terminal', 'phone'].map((client, at) => auth.postAs(client, '/revoke', { token: others[at].refresh_token })),
    ]);
    await auth.refresh((await auth.signIn()).body.refresh_token);
    const before = (await readHead(db)).seq;
    await release();
    expect((await replies).map(({ status }) => status)).toEqual(Array(6).fill(200));
    expect((await readHead(db)).seq - before, 'the holder, the sign-outs and the revocations').toBe(3);

    for (const { access_token } of [...tokens, ...others]) expect(await auth.isActive(access_token)).toBe(false);
    const entries = (await searchAudit(db, { event: 'grant.revoked', limit: 9 })).map(
      ({ actor, subject }) => `${actor} ${subject}`,
    );
    expect(entries.sort()).toEqual([
      'client:phone reader',
      'client:terminal editor',
      ...names.map((name) => `user:${name} ${name}`).sort(),
    ]);
    expect(await searchAudit(db, { event: 'sign_in.ended', limit: 9 })).toHaveLength(3);
  });

  test('are not failed by one that cannot be stored', async () => {
    const add = sharedChange(auth.installation, ({ tx }, ids) =>
      tx.query('insert into scratch select unnest($1::int[])', [ids]),
    );
    const outcomes = await Promise.allSettled([7, null, 8].map(add));
    expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
    expect(await db.query('delete from scratch returning id')).toEqual([{ id: 7 }, { id: 8 }]);
  });
});

/** Sends them while every connection is taken. */
async function together(requests) {
  const releases = [];
  while (releases.length < 2) releases.push(await holdOpen((stay) => db.transaction(stay)));
  const replies = requests.map((request) => request());
  for (let turn = 0; turn < 5; turn++) await auth.clientToken();
  for (const release of releases) await release();
  return replies;
}

describe('refreshes that wait together', () => {
  const tokenOf = async (name) => (await auth.signIn(name)).body.refresh_token;

  test('share a commit, and one that is refused loses nothing and costs the others nothing', async () => {
    const tokens = [await tokenOf('editor'), await tokenOf('editor'), await tokenOf('reader'), await tokenOf('reader')];
    const fields = [{}, {}, {}, { scope: 'billing:read' }];
    const replies = await Promise.all(await together(tokens.map((token, at) => () => auth.refresh(token, fields[at]))));
    expect(replies.map(({ status }) => status)).toEqual([200, 200, 200, 400]);
    const handles = replies.slice(0, 3).flatMap(({ body }) => decodeJwt(body.access_token).rev);
    expect(await db.query('select distinct xmin::text from grants where id = any ($1)', [handles])).toHaveLength(1);
    expect((await auth.refresh(tokens[3])).status).toBe(200);
  });

  test('cannot spend one token twice', async () => {
    const token = await tokenOf('editor');
    const replies = await Promise.all(await together([1, 2, 3].map(() => () => auth.refresh(token))));
    expect(replies.map(({ status }) => status).sort()).toEqual([200, 400, 400]);
  });

  test('do not wait for a user who is locked, whose own refresh does', async () => {
    const tokens = [await tokenOf('editor'), await tokenOf('reader')];
    const replica = await auth.addReplica();
    const release = await holdOpen((stay) =>
      replica.installation.db.transaction((tx) => lockUser(tx, 'editor').then(stay)),
    );
    const [locked, free] = await together(tokens.map((token) => () => auth.refresh(token)));
    expect((await free).status).toBe(200);
    expect(await Promise.race([locked, auth.clientToken().then(() => 'waiting')])).toBe('waiting');
    await release();
    expect((await locked).status).toBe(200);
  });
});

describe('exchanges of API keys that wait together', () => {
  async function keyOf(fields) {
    const given = { api: 'contacts', scope: 'contacts:read', ...fields };
    const { name, generated } = await apiKeys.create(auth.installation, TESTER, given);
    return { id: name, exchange: () => auth.postAs(given.api, PATHS.credentialExchange, { api_key: generated.key }) };
  }
  const exchangeTogether = (keys) => together(keys.map(({ exchange }) => exchange));

  test('share a commit, and each gets the answer for its own key', async () => {
    const owners = [{ user: 'editor' }, { user: 'editor' }, { user: 'reader' }, { client: 'reports' }];
    const keys = await Promise.all(owners.map(keyOf));
    const [revoked, deleted] = [await keyOf({ user: 'editor' }), await keyOf({ user: 'editor' })];
    await makeChange(auth.installation, TESTER, (change) => revokeApiKey(change, revoked.id));
    await db.query('delete from api_keys where id = $1', [deleted.id]);

    const replies = await Promise.all(await exchangeTogether([revoked, deleted, ...keys, keys[0]]));
    expect(replies.map(({ status }) => status)).toEqual([400, 400, 200, 200, 200, 200, 200]);
    const ids = keys.map(({ id }) => id);
    expect(await db.query('select distinct xmin::text from api_keys where id = any ($1)', [ids])).toHaveLength(1);
    expect(await db.query('select id from api_keys where last_used_at is not null order by id')).toEqual(
      ids.toSorted().map((id) => ({ id })),
    );
    const subjectOf = ({ body }) => decodeJwt(body.access_token).sub;
    for (const [at, { exchange }] of keys.entries())
      expect(subjectOf(replies[at + 2])).toBe(subjectOf(await exchange()));
  });

  test("leave their user's revocation in force until the last of the tokens expires", async () => {
    const user = await newUser(auth);
    const keys = [
      await keyOf({ user, expires_in: '2m' }),
      await keyOf({ user }),
      await keyOf({ user, expires_in: '3m' }),
    ];
    const replies = await Promise.all(await exchangeTogether(keys));
    const expiries = replies.map(({ body }) => decodeJwt(body.access_token).exp);
    expect(Math.max(...expiries) - expiries[2]).toBeGreaterThan(2 * EXPIRY_MARGIN_SECONDS);

    const { handle } = await findUser(db, user);
    await users.update(auth.installation, TESTER, user, { disabled: true });
    const revocations = await db.query('select expires_at from revocations where id = $1 and audience = $2', [
      handle,
      CONTACTS,
    ]);
    expect(revocations).toEqual([{ expires_at: new Date(1000 * (expiries[1] + EXPIRY_MARGIN_SECONDS)) }]);
  });

  test.each([
    ['user', (tx) => lockUser(tx, 'editor')],
    ['key', lockApiKey],
  ])('do not wait for a locked %s, whose own exchange waits and sees what the lock was for', async (_, lock) => {
    const keys = [await keyOf({ user: 'editor' }), await keyOf({ user: 'reader' })];
    const replica = await auth.addReplica();
    const release = await holdOpen((stay) =>
      replica.installation.db.transaction(async (tx) => {
        await lock(tx, keys[0].id);
        await stay();
        await tx.query(`update api_keys set state = 'disabled' where id = $1`, [keys[0].id]);
      }),
    );
    const [locked, free] = await exchangeTogether(keys);
    expect((await free).status).toBe(200);
    expect(await Promise.race([locked, auth.clientToken().then(() => 'waiting')])).toBe('waiting');
    await release();
    expect((await locked).status).toBe(400);
  });
});

test('a token that introspection knows still ends with its time, its revocation at another replica, and its key', async () => {
  const other = await auth.addReplica();
  const known = async () => {
    const token = (await auth.clientToken()).body.access_token;
    for (let count = 0; count < 2; count++) expect(await auth.isActive(token)).toBe(true);
    return token;
  };
  const revoked = await known();
  await other.postAs('reports', '/revoke', { token: revoked });
  expect(await auth.isActive(revoked)).toBe(false);

  const expired = await known();
  expect(await auth.isActive(expired, 'billing')).toBe(false);
  await auth.advance(601_000);
  expect(await auth.isActive(expired)).toBe(false);

  const signed = await known();
  await other.change((change) => revokeKeys(change, 'all'));
  expect(await auth.isActive(signed)).toBe(false);
});

test('browsers that are looked up together share a statement, and each gets its own sessions', async () => {
  const names = [await newUser(auth), await newUser(auth), await newUser(auth)];
  for (const name of names) await Visitor.signedIn(auth, name);
  const rows = await db.read('select s.*, username_key from sessions s join users on users.id = user_id');
  const [one, two, three] = names.map((name) => rows.find((row) => row.username_key === name));
  let statements = 0;
  const find = browserFinder({ read: (...statement) => ++statements && db.read(...statement) });
  const clues = [
    {},
    { cookieHash: two.cookie_hash },
    { cookieHash: 'x' },
    { browserHash: three.browser_hash },
    { sessionId: one.id },
  ];
  const found = (await Promise.all(clues.map(find))).map(
    (browser) => browser && [browser.user.id, browser.sessions.map(({ id }) => id), browser.isNamed],
  );
  const of = (row, isNamed) => [row.user_id, [row.id], isNamed];
  expect(found).toEqual([undefined, of(two, true), undefined, of(three, false), of(one, true)]);
  expect(statements).toBe(1);
});
