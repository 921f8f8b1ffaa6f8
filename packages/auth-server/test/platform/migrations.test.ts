import { join } from 'node:path';
import { appliedMigrations, knownMigrations, migrate } from '@keyturn/shared/service';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { AuthServer, TESTER } from '../../../../test/support/auth-server.js';
import { dump, emptyDatabase, type Filled, fill } from '../../../../test/support/filled.js';
import { temporaryFolder } from '../../../../test/support/processes.js';
import { searchUsers } from '../../src/model/users/search.js';
import { checkBackup, restoreBackup } from '../../src/operations/backup/restore.js';
import { existingTables, insertJsonRows, readCounters, setCounters } from '../../src/operations/backup/store.js';
import { writeBackup } from '../../src/operations/backup/write.js';
import { sweep } from '../../src/operations/sweep.js';
import { dailyCounts } from '../../src/platform/audit/counts.js';
import { MIGRATIONS } from '../../src/platform/database/connect.js';
import { openInstallation } from '../../src/platform/installation/open.js';
import { readConfig } from '../../src/platform/settings/config.js';
import { DAY } from '../../src/platform/time.js';

const KNOWN = knownMigrations(MIGRATIONS);

let auth: AuthServer;
let filled: Filled;
beforeAll(async () => {
  auth = await AuthServer.start();
  filled = await fill(auth);
});
afterAll(() => auth.close());

/** A database that has had only `count` migrations, with as much of the server's data as its tables can hold. */
async function olderDatabase(count) {
  const older = await emptyDatabase();
  await migrate(older.url, MIGRATIONS, count);
  const tables = await dump(auth.installation.db);
  for (const table of await existingTables(older.db))
    await insertJsonRows(
      older.db,
      table,
      tables[table].map((row) => JSON.stringify(row)),
    );
  await setCounters(older.db, await readCounters(auth.installation.db));
  expect(await appliedMigrations(older.db, MIGRATIONS)).toEqual(KNOWN.slice(0, count));
  return older;
}

async function expectToServe(url) {
  const server = await auth.addReplica({ DATABASE_URL: url });
  expect(await server.isActive(filled.tokens.access_token)).toBe(true);
  expect(await server.isActive(filled.revoked)).toBe(false);
  expect((await server.refresh(filled.tokens.refresh_token)).status).toBe(200);
  expect((await server.signIn()).status).toBe(200);
}

describe.each(KNOWN.slice(0, -1).map((name, index) => [name, index + 1]))('data stored under %s', (_, count) => {
  test('survives the later migrations', async () => {
    const { db, url } = await olderDatabase(count);
    const before = await dump(db);
    expect(await migrate(url, MIGRATIONS)).toEqual(KNOWN.slice(count));
    expect(await dump(db)).toMatchObject(before);
    await expectToServe(url);
  });

  test('is backed up without migrating, and migrated when restored', async () => {
    const [older, target] = [await olderDatabase(count), await emptyDatabase()];
    const path = join(temporaryFolder(), 'backup.gz');
    await writeBackup(older.db, path, false);
    expect(await appliedMigrations(older.db, MIGRATIONS)).toHaveLength(count);
    await restoreBackup(target.db, target.url, TESTER, await checkBackup(path, readConfig(auth.env).masterKey));
    expect(await appliedMigrations(target.db, MIGRATIONS)).toEqual(KNOWN);
    await expectToServe(target.url);
  });
});

test('a migration that fails takes back those before it', async () => {
  const { db, url } = await olderDatabase(1);
  await db.query('create table spent_proofs ()');
  const before = await dump(db);
  await expect(migrate(url, MIGRATIONS)).rejects.toThrow(/changed nothing.*spent_proofs/);
  expect(await dump(db)).toEqual(before);
  expect(await appliedMigrations(db, MIGRATIONS)).toHaveLength(1);
});

test('a release that is older than the schema says so, and neither starts nor backs up a part of it', async () => {
  const { db, url } = await olderDatabase(KNOWN.length);
  await db.query(`insert into keyturn_migrations (name, run_on) values ('9999_later', now())`);
  const message = /newer than this release.*9999_later.*Run the newer release/;
  await expect(openInstallation(readConfig({ ...auth.env, DATABASE_URL: url }))).rejects.toThrow(message);
  await expect(writeBackup(db, join(temporaryFolder(), 'backup.gz'), false)).rejects.toThrow(message);
});

test('names and sign-ins that an earlier release stored are found and counted', async () => {
  const count = KNOWN.findIndex((name) => name.endsWith('search_and_counts'));
  const { db, url } = await olderDatabase(count);
  await db.query(`
    update users set definition = definition || '{"name": "Łukasz O''Connor"}' where username_key = 'editor';
    delete from audit_events;
    insert into audit_events (at, event, actor, details) values (now(), 'sign_in.failed', '', '{"count": 3}')`);
  await migrate(url, MIGRATIONS);
  expect(await searchUsers(db, { search: 'lukasz o’connor' }, { limit: 5 })).toHaveLength(1);
  expect((await dailyCounts(db, 'sign_in.failed', 2, Date.now())).sort()).toEqual([0, 3]);
});

test('users sign in and the sweep runs while every table is published for logical replication', async () => {
  const server = await AuthServer.forTest();
  const { db } = server.installation;
  await db.query('create publication everything for all tables');
  expect([(await server.signIn()).status, (await server.signIn()).status]).toEqual([200, 200]);
  await sweep(db, server.now, DAY);

  // PostgreSQL refuses to update or delete in a published table that has no replica identity.
  const unidentified = await db.read(
    `select relname from pg_class where relnamespace = current_schema()::regnamespace and relkind = 'r'
     and relreplident <> 'f' and not exists (select from pg_index where indrelid = pg_class.oid and indisprimary)`,
  );
  expect(unidentified).toEqual([]);
});
