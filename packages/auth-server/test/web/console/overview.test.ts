import { Database } from '@keyturn/shared/service';
import { describe, expect, test, vi } from 'vitest';
import { AuthServer, TESTER } from '../../../../../test/support/auth-server.js';
import { query } from '../../../../../test/support/database.js';
import { freePort } from '../../../../../test/support/processes.js';
import { BROWSER_SETUP, newUser, Visitor } from '../../../../../test/support/visitor.js';
import { publishedKeys } from '../../../src/model/keys/store.js';
import { rotateClientSecret } from '../../../src/model/manage/clients.js';
import { apiKeys } from '../../../src/operations/entries/api-keys.js';
import { dailyCounts } from '../../../src/platform/audit/counts.js';
import { recordEvents } from '../../../src/platform/audit/store.js';
import { DAY } from '../../../src/platform/time.js';

const ADMIN = { roles: ['keyturn:admin'] };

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
      at: new Date(own.now - daysAgo * DAY),
      event: 'sign_in.failed',
      actor: '',
      details: { count },
    });
    const own = await AuthServer.forTest({ setup: {} });
    await own.installation.db.query('delete from audit_events');
    await recordEvents(own.installation.db, [entry(9, 1), entry(2, 5), entry(2, undefined), entry(0, 2)]);
    expect(await dailyCounts(own.installation.db, 'sign_in.failed', 4, own.now)).toEqual([0, 6, 0, 2]);
  });
});
