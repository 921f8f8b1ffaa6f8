import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Migrations } from '@keyturn/shared/service';
import { packageFile } from '../package-files.js';
import type { Config } from '../settings/config.js';

export const MIGRATIONS: Migrations = {
  folder: fileURLToPath(packageFile('migrations/auth')),
  table: 'keyturn_migrations',
};

export type DatabaseLocation = { url: string; release(): Promise<void> };

/** Whether `provideDatabase` would first have to create an embedded database. */
export function lacksDatabase({ databaseUrl, dataDir }: Config): boolean {
  return databaseUrl === undefined && !existsSync(join(dataDir, 'postgres'));
}

export async function provideDatabase(
  config: Config,
  report: (message: string) => void,
  warn = report,
): Promise<DatabaseLocation> {
  if (config.databaseUrl !== undefined) return { url: config.databaseUrl, release: async () => {} };
  const { openEmbeddedPostgres } = await import('./embedded/index.js');
  const postgres = await openEmbeddedPostgres(config.dataDir, { onEvent: report, onProblem: warn });
  await postgres.ensureDatabase('keyturn').catch(async (error: unknown) => {
    await postgres.close();
    throw error;
  });
  return { url: postgres.url('keyturn'), release: () => postgres.close() };
}
