import { readFileSync, rmSync } from 'node:fs';
import { chmod, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { migrate } from '@keyturn/shared/service';
import pg from 'pg';
import type { TestProject } from 'vitest/node';
import { MIGRATIONS } from '../../packages/auth-server/src/platform/database/connect.js';
import { openEmbeddedPostgres } from '../../packages/auth-server/src/platform/database/embedded/index.js';

declare module 'vitest' {
  interface ProvidedContext {
    postgresUrl: string;
    /** The name of a database with the auth server's tables, to copy. */
    migratedTemplate: string;
    /** For what several test files use. Every user may read it. */
    sharedFolder: string;
  }
}

const TEMPLATE = 'migrated';

/** One PostgreSQL for the whole run. Each test file makes its own databases in it. */
export default async function setup(project: TestProject) {
  const folder = await mkdtemp(join(tmpdir(), 'keyturn-test-'));
  const shared = await mkdtemp(join(tmpdir(), 'keyturn-test-'));
  await chmod(shared, 0o755);
  const postgres = await openEmbeddedPostgres(folder);
  // After Ctrl-C, Vitest exits without waiting for `close`.
  const abandon = () => {
    process.kill(Number.parseInt(readFileSync(join(folder, 'postgres/data/postmaster.pid'), 'utf8'), 10), 'SIGQUIT');
    for (const each of [folder, shared]) rmSync(each, { recursive: true, force: true, maxRetries: 5 });
  };
  process.once('exit', abandon);
  const close = async () => {
    process.off('exit', abandon);
    await postgres.close();
    for (const each of [folder, shared]) await rm(each, { recursive: true, force: true });
  };
  try {
    await stopSyncingToDisk(postgres.url('postgres'));
    await postgres.ensureDatabase(TEMPLATE);
    await migrate(postgres.url(TEMPLATE), MIGRATIONS);
  } catch (error) {
    await close();
    throw error;
  }
  project.provide('postgresUrl', postgres.url('postgres'));
  project.provide('migratedTemplate', TEMPLATE);
  project.provide('sharedFolder', shared);
  return close;
}

/** These settings matter only after a power cut. Tests of crashes start a PostgreSQL of their own. */
async function stopSyncingToDisk(url: string) {
  const client = new pg.Client(url);
  await client.connect();
  for (const setting of ['fsync', 'full_page_writes']) await client.query(`ALTER SYSTEM SET ${setting} = off`);
  await client.query('SELECT pg_reload_conf()');
  await client.end();
}
