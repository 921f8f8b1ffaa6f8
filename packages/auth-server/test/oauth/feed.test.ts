import { FEED_METADATA_NAME, FEED_PAGE_SIZE } from '@keyturn/shared';
import { decodeJwt } from 'jose';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { AuthServer, basic, CONTACTS, refusal, TESTER } from '../../../../test/support/auth-server.js';
import { query } from '../../../../test/support/database.js';
import { proxyDatabase } from '../../../../test/support/tcp-proxy.js';
import { revokeKeys, rotateKeys } from '../../src/model/keys/manage.js';
import { Replica } from '../../src/model/replica/replica.js';
import { allInstances, InstanceLog } from '../../src/model/revocations/instances.js';
import { addRevocation } from '../../src/model/revocations/store.js';
import { pollFeed } from '../../src/oauth/revocation-feed.js';
import { apis } from '../../src/operations/entries/apis.js';
import { clients } from '../../src/operations/entries/clients.js';
import { users } from '../../src/operations/entries/users.js';
import { readHead } from '../../src/platform/changes/store.js';
import { HOUR, MINUTE, SECOND } from '../../src/platform/time.js';

const ask = (auth, fields = {}, api = 'contacts') => auth.postAs(api, '/revocations', { version: '1', ...fields });
const page = async (...args) => (await ask(...args)).body;
const ids = ({ revocations }) => revocations.map(({ id }) => id);
const kinds = ({ revocations }) => revocations.map(({ kind }) => kind);
const kidsOf = ({ keys }) => keys.map(({ kid }) => kid).join();
const listing = (change, id) =>
  addRevocation(change, { kind: 'token', id, subject: 'ada', reason: 'revoked_by_client' }, [
    { audience: CONTACTS, expiresAt: new Date(change.now + HOUR) },
  ]);
const list = (auth, id) => auth.change((change) => listing(change, id));

/** The fields with which a guard that has caught up polls again. */
async function caughtUp(auth) {
  const first = await page(auth);
  return { cursor: first.cursor, kids: kidsOf(first) };
}

/** Resolves when the replica has the poll in hand, which shows in its record of instances. */
async function hold(replica, fields, auth = replica) {
  const reply = ask(replica, { ...fields, wait: '30000', instance: 'held' });
  await expect.poll(() => auth.installation.db.query('select from api_instances')).toHaveLength(1);
  return { reply };
}

describe('a poll', () => {
  test('without a cursor gets the keys and all live revocations, and the next one only news', async () => {
    const auth = await AuthServer.forTest();
    const { access_token } = (await auth.clientToken()).body;
    await auth.postAs('reports', '/revoke', { token: access_token });
    const { jti, exp } = decodeJwt(access_token);
    const metadata = await auth.get('/.well-known/openid-configuration');
    expect(metadata.body[FEED_METADATA_NAME]).toBe(`${auth.issuer}/revocations`);

    const first = await page(auth, { wait: '30000' });
    expect(first).toEqual({
      version: 1,
      audience: CONTACTS,
      cursor: expect.any(String),
      reset: true,
      more: false,
      revocations: [{ kind: 'token', id: jti, at: expect.closeTo(auth.now / 1000, -2), exp: exp + 60 }],
      keys: (await auth.get('/jwks')).body.keys,
      can_stream: true,
      api_key_check: expect.any(String),
    });
    const next = await page(auth, { cursor: first.cursor, kids: kidsOf(first), wait: '20' });
    expect(next).toEqual({ ...first, reset: false, revocations: [], keys: undefined });
  });

  test("is held past another API's news, until there is news of its own", async () => {
    const auth = await AuthServer.forTest();
    const { reply } = await hold(auth, await caughtUp(auth));
    const { body } = await auth.clientToken('terminal', { scope: 'billing:read' });
    await auth.postAs('terminal', '/revoke', { token: body.access_token });
    await list(auth, 'ours');
    expect(ids((await reply).body)).toEqual(['ours']);
  });

  test('ends when the keys change', async () => {
    const auth = await AuthServer.forTest();
    const { reply } = await hold(auth, await caughtUp(auth));
    await auth.change((change) => rotateKeys(change, { force: false }));
    expect((await reply).body.keys).toHaveLength(3);
  });

  test('ends with an empty page when its replica stops', async () => {
    const auth = await AuthServer.forTest();
    const other = await auth.addReplica();
    const { reply } = await hold(other, await caughtUp(auth));
    await other.close();
    expect(await reply).toMatchObject({ status: 200, body: { reset: false, revocations: [] } });
  });

  test('is refused for wrong credentials or fields, and starts afresh for a cursor that is not known', async () => {
    const auth = await AuthServer.forTest();
    for (const authorization of [basic('contacts', 'wrong'), basic('reports'), '']) {
      const reply = await auth.post('/revocations', { version: '1' }, { authorization });
      expect(reply).toMatchObject(refusal(401, 'invalid_client'));
    }
    for (const fields of [{ version: '2' }, { version: undefined }, { wait: '-1' }, { wait: '1.5' }, { kids: '%' }]) {
      expect(await ask(auth, fields)).toMatchObject(refusal(400, 'invalid_request'));
    }
    for (const cursor of ['junk', '999.unknown.0']) expect(await page(auth, { cursor })).toMatchObject({ reset: true });
    await auth.settled(apis.update(auth.installation, TESTER, 'contacts', { disabled: true }));
    expect(await ask(auth)).toMatchObject(refusal(401, 'invalid_client'));
  });
});

describe('the list', () => {
  test('has only what can concern the API, and only until the tokens would have expired', async () => {
    const auth = await AuthServer.forTest();
    const { access_token, refresh_token } = (await auth.signIn()).body;
    await auth.postAs('terminal', '/revoke', { token: access_token });
    await auth.postAs('terminal', '/revoke', { token: refresh_token });
    for (const name of ['editor', 'reader']) await users.update(auth.installation, TESTER, name, { disabled: true });
    await clients.update(auth.installation, TESTER, 'reports', { disabled: true });
    await auth.change((change) => revokeKeys(change, { kid: auth.server.replica.keys.records[0].kid }));

    expect(kinds(await page(auth, {}, 'billing'))).toEqual(['user', 'user', 'key']);
    await auth.advance(10 * MINUTE);
    expect(kinds(await page(auth))).toEqual(['token', 'grant', 'user', 'user', 'client', 'key']);
    await auth.advance(91 * SECOND);
    expect(kinds(await page(auth))).toEqual([]);

    const { revocations } = auth.server.replica;
    await list(auth, 'live');
    revocations.forgetExpired(auth.now / 1000);
    expect([revocations.size, revocations.hasAny(['live'])]).toEqual([1, true]);
  });

  test('covers tokens that were issued before their lifetime was lowered', async () => {
    const auth = await AuthServer.forTest();
    await auth.settled(apis.update(auth.installation, TESTER, 'contacts', { token_ttl: '2h' }));
    const { refresh_token } = (await auth.signIn()).body;
    await auth.settled(apis.update(auth.installation, TESTER, 'contacts', { token_ttl: '1m' }));
    expect((await auth.refresh(refresh_token)).body.expires_in).toBe(60);

    await auth.postAs('terminal', '/revoke', { token: refresh_token });
    await users.remove(auth.installation, TESTER, 'editor');
    await clients.remove(auth.installation, TESTER, 'reports');
    await auth.advance(2 * HOUR);
    expect(kinds(await page(auth))).toEqual(['grant', 'user', 'client']);
  });

  test('comes in pages, which may be read from different replicas while it grows', async () => {
    const auth = await AuthServer.forTest();
    await auth.change(({ tx }) =>
      tx.query(
        `insert into revocations (kind, id, audience, reason, actor, revoked_at, expires_at)
         select 'token', n, case n % 2 when 0 then $1 else 'other' end, '', '', now(), now() + '1 hour'
         from generate_series(1, $2::int) n`,
        [CONTACTS, 2 * (FEED_PAGE_SIZE + 1)],
      ),
    );
    const first = await page(auth);
    await list(auth, 'late');
    const second = await page(await auth.addReplica(), { cursor: first.cursor });

    expect([first, second]).toMatchObject([
      { reset: true, more: true },
      { reset: false, more: false },
    ]);
    expect(ids(first)).toEqual(Array.from({ length: FEED_PAGE_SIZE }, (_, index) => `${2 * index + 2}`));
    expect(ids(second)).toEqual([`${2 * FEED_PAGE_SIZE + 2}`, 'late']);
  });
});

describe('nothing is missed', () => {
  test('when a later transaction tries to commit before an earlier one', async () => {
    const auth = await AuthServer.forTest();
    const other = await auth.addReplica();
    let [listed, commit] = [false, () => {}];
    const slow = auth.change(async (change) => {
      await listing(change, 'slow');
      listed = true;
      await new Promise((resolve) => {
        commit = resolve;
      });
    });
    await expect.poll(() => listed).toBe(true);
    const attempts = vi.spyOn(other.installation.db, 'transaction');
    const quick = list(other, 'quick');
    await expect.poll(() => attempts.mock.settledResults.length).toBeGreaterThan(1);

    const during = await page(auth);
    commit();
    await auth.settled(Promise.all([slow, quick]));
    expect([...ids(during), ...ids(await page(auth, { cursor: during.cursor }))]).toEqual(['slow', 'quick']);
  });

  test('by a reader that hops between replicas while they write and roll back', async () => {
    const auth = await AuthServer.forTest();
    const replicas = [auth, await auth.addReplica(), await auth.addReplica()];
    let { cursor } = await caughtUp(auth);
    const committed = [];
    const writers = replicas.map(async (replica, writer) => {
      for (let n = 0; n < 20; n++) {
        const work = async (change) => {
          await listing(change, `${writer}.${n}`);
          if (n % 4 === 0) throw new Error('rolled back');
          committed.push(`${writer}.${n}`);
        };
        await replica.change(work).catch((error) => expect(error.message).toBe('rolled back'));
      }
    });

    const seen = [];
    let turn = 0;
    const readOn = async () => {
      const next = await page(replicas[turn++ % 3], { cursor });
      expect(next.reset).toBe(false);
      cursor = next.cursor;
      return seen.push(...ids(next));
    };
    await expect.poll(readOn, { interval: 1 }).toBe(45);
    await Promise.all(writers);
    expect(seen).toEqual(committed);
  });

  test('at a replica that is behind the one that gave the cursor', async () => {
    const auth = await AuthServer.forTest();
    const behind = new Replica(auth.installation, auth.server.replica.policy);
    await behind.sync();
    await list(auth, 'seen');
    const { cursor } = await page(auth);
    await list(auth, 'unseen');

    const poll = { audience: CONTACTS, cursor, kids: [], waitMs: 0, ended: Promise.resolve() };
    expect(await pollFeed(behind, Date.now, poll)).toMatchObject({ reset: false, revocations: [{ id: 'unseen' }] });
  });

  test('by a replica that looks while a restore has filled only some tables', async () => {
    const auth = await AuthServer.forTest();
    const db = { query: (sql: string) => query(auth.env.DATABASE_URL, sql) };
    await list(auth, 'listed');
    await db.query(`create table saved_keys as table signing_keys; create table saved_list as table revocations;
      delete from signing_keys; delete from revocations; delete from changes;
      update installation set tag = 'restored'; insert into changes select seq, tag from installation`);
    expect(await ask(auth)).toMatchObject(refusal(503, 'temporarily_unavailable'));

    await db.query(`insert into revocations overriding system value table saved_list;
      insert into signing_keys table saved_keys`);
    await expect.poll(() => page(auth)).toMatchObject({ revocations: [{ id: 'listed' }], keys: [{}, {}] });
  });
});

describe.each(['refuse', 'hang'])('a replica whose database begins to %s', (mode) => {
  test('reports no fresh feed, signs for the stated time only, and recovers', async () => {
    const auth = await AuthServer.forTest();
    const link = await proxyDatabase(auth.env.DATABASE_URL);
    const cutOff = await auth.addReplica({ DATABASE_URL: link.url });
    const fields = await caughtUp(cutOff);
    const { reply } = await hold(cutOff, fields, auth);

    link.set(mode);
    await list(auth, 'meanwhile');
    expect(await reply).toMatchObject(refusal(503, 'temporarily_unavailable'));
    const { access_token } = (await cutOff.clientToken()).body;
    expect(await auth.isActive(access_token)).toBe(true);
    const replies = [
      ask(cutOff, fields),
      cutOff.postAs('contacts', '/introspect', { token: access_token }),
      cutOff.get('/jwks'),
    ];
    expect((await Promise.all(replies)).map(({ status }) => status)).toEqual([503, 503, 200]);

    await auth.advance(30 * SECOND);
    expect(await cutOff.clientToken()).toMatchObject(refusal(503, 'temporarily_unavailable'));
    expect((await cutOff.get('/jwks')).status).toBe(503);

    link.set('open');
    await expect.poll(() => page(cutOff, fields)).toMatchObject({ reset: false, revocations: [{ id: 'meanwhile' }] });
    expect((await cutOff.clientToken()).status).toBe(200);
  });
});

test('a replica whose polling lags catches up before it issues, unless it is known to be cut off', async () => {
  const auth = await AuthServer.forTest({ setup: {} });
  const state = { now: 0, isDown: false, queries: 0 };
  const timer = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
  onTestFinished(() => timer.mockRestore());
  const { db } = auth.installation;
  const counted = (...args) => {
    state.queries++;
    return state.isDown ? Promise.reject(new Error('down')) : db.read(...args);
  };
  const link = { read: counted, snapshot: (work) => db.snapshot(work) };
  const replica = new Replica({ ...auth.installation, db: link, clock: () => state.now }, auth.server.replica.policy);
  const queriesToSettleAfter = async (milliseconds) => {
    state.now += milliseconds;
    state.queries = 0;
    await replica.settle();
    return state.queries;
  };
  await replica.sync();
  await list(auth, 'news');

  expect(await queriesToSettleAfter(100)).toBe(0);
  expect(await queriesToSettleAfter(100)).toBe(1);
  expect(replica.cursor.tag).toBe((await readHead(db)).tag);
  state.isDown = true;
  expect(await queriesToSettleAfter(200)).toBe(1);
  expect(await queriesToSettleAfter(200)).toBe(0);
  state.isDown = false;
  await replica.sync();
  expect(await queriesToSettleAfter(200)).toBe(1);
});

test('a poll whose record could not be written is recorded at the next try', async () => {
  const { db } = (await AuthServer.forTest()).installation;
  const log = new InstanceLog();
  log.note({ api: 'contacts', instance: 'one', address: '127.0.0.1', kids: [], seenAt: new Date() });
  await expect(log.flush({ query: () => Promise.reject(new Error('down')) })).rejects.toThrow('down');
  await log.flush(db);
  expect(await allInstances(db)).toMatchObject([{ instance: 'one' }]);
});
