import { join } from 'node:path';
import { Database, errorMessage, knownMigrations, migrate, OperatorError } from '@keyturn/shared/service';
import {
  existingTables,
  insertJsonRows,
  readCounters,
  rowsAsJson,
  setCounters,
} from '../../../packages/auth-server/dist/operations/backup/store.js';
import { MIGRATIONS } from '../../../packages/auth-server/dist/platform/database/connect.js';
import { buildCommit } from '../checkout.js';
import type { Scope } from '../scope.js';
import { type Site, withDatabase } from './site.js';

/** Another commit's code, on a database with its own schema and the rows of `usual`. */
export type Baseline = Site & { commit: string };

export async function prepareBaseline(scope: Scope, commit: string, usual: Site): Promise<Baseline> {
  const root = await scope.temporaryFolder();
  await buildCommit(commit, root).catch((error: unknown) => {
    throw new OperatorError(`Cannot build the baseline ${commit}: ${errorMessage(error)}`);
  });
  const url = withDatabase(usual.url, 'baseline');
  const [source, db] = [new Database(usual.url, { timeoutMs: 0 }), new Database(url, { timeoutMs: 0 })];
  scope.defer(() => Promise.all([source.close(), db.close()]));
  await source.query('create database baseline');
  await migrate(url, MIGRATIONS, knownMigrations({ ...MIGRATIONS, folder: join(root, 'migrations/auth') }).length);
  // As a backup is restored, which passes over the columns that the schema lacks.
  await source.snapshot(async (snapshot) => {
    for (const table of await existingTables(db))
      for await (const rows of rowsAsJson(snapshot, table)) await insertJsonRows(db, table, rows);
    await setCounters(db, await readCounters(snapshot));
  });
  await db.query('vacuum analyze');
  await db.query('checkpoint');
  return {
    ...usual,
    commit,
    root,
    url,
    env: { ...usual.env, DATABASE_URL: url },
    installation: { ...usual.installation, db },
  };
}
