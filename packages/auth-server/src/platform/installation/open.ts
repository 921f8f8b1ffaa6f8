import { existsSync } from 'node:fs';
import { Database, migrate, OperatorError } from '@keyturn/shared/service';
import type { Installation } from '../changes/change.js';
import { withChangeLock } from '../changes/change-lock.js';
import { createInstallation, findWrappedDataKey, type Policy, readWrappedDataKey } from '../changes/store.js';
import { DatabaseClock } from '../database/clock.js';
import { MIGRATIONS, provideDatabase } from '../database/connect.js';
import { randomText } from '../secrets/random.js';
import { Vault } from '../secrets/vault.js';
import { type Config, issuerOf } from '../settings/config.js';
import type { Clock } from '../time.js';
import { createKeyFile, keyFilePath, pendingKeyFilePath, readKeyFile, settlePendingKeyFile } from './key-file.js';

export type OpenOptions = {
  /** Stands in for the database's clock. */
  clock?: Clock;
  report?: (message: string) => void;
  warn?: (message: string) => void;
  /** The longest time for one statement; 0 for no limit. */
  timeoutMs?: number;
  allowReadOnly?: boolean;
};

export type OpenDatabase = { db: Database; databaseUrl: string; close(): Promise<void> };
export type TimedDatabase = OpenDatabase & { clock: Clock; databaseClock: DatabaseClock };
export type OpenInstallation = Installation & TimedDatabase;

/** Only connects. It runs no migration, and does not unwrap the data key. */
export async function openDatabase(
  config: Config,
  { report = () => {}, warn, timeoutMs, allowReadOnly }: OpenOptions,
): Promise<OpenDatabase> {
  const { url, release } = await provideDatabase(config, report, warn);
  const db = new Database(url, { maxConnections: config.databasePoolSize, timeoutMs, allowReadOnly });
  return { db, databaseUrl: url, close: () => db.close().finally(release) };
}

/** Reads the database's clock, and follows it until the database is closed. */
export async function withClock(database: OpenDatabase, { clock, report, warn }: OpenOptions): Promise<TimedDatabase> {
  const databaseClock = await closingOnFailure(database, DatabaseClock.open(database.db, { report, warn }));
  const close = (): Promise<void> => {
    databaseClock.close();
    return database.close();
  };
  return { ...database, clock: clock ?? databaseClock.now, databaseClock, close };
}

export async function openMigratedDatabase(config: Config, options: OpenOptions): Promise<TimedDatabase> {
  if (config.databaseUrl !== undefined && config.masterKey === undefined) {
    throw new OperatorError(
      'DATABASE_URL needs KEYTURN_MASTER_KEY, the master key of that database. ' +
        'For a new database, make one with: openssl rand -base64 32',
    );
  }
  const database = await openDatabase(config, options);
  for (const name of await closingOnFailure(database, migrate(database.databaseUrl, MIGRATIONS)))
    options.report?.(`Applied the migration ${name}.`);
  return withClock(database, options);
}

export async function openInstallation(config: Config, options: OpenOptions = {}): Promise<OpenInstallation> {
  const database = await openMigratedDatabase(config, options);
  return { ...database, vault: await closingOnFailure(database, unlock(database.db, config)) };
}

function closingOnFailure<T>(database: OpenDatabase, work: Promise<T>): Promise<T> {
  return work.catch(async (error: unknown) => {
    await database.close();
    throw error;
  });
}

/** The key file is used only with the embedded database. */
export function findMasterKey({ masterKey, databaseUrl, dataDir }: Config): Uint8Array | undefined {
  return masterKey ?? (databaseUrl === undefined ? readKeyFile(keyFilePath(dataDir)) : undefined);
}

export function policyOf(config: Config, issuer = issuerOf(config)): Policy {
  const { keyRotationMs, keyLeadMs, maxStalenessMs, secondFactorRoles, registration, clientDocuments } = config;
  return {
    issuer,
    keyRotationMs,
    keyLeadMs,
    maxStalenessMs,
    secondFactorRoles,
    sessionTtlMs: config.sessionTtlMs,
    ...(config.mail && { sendsMail: true }),
    ...(registration && { registrationScopes: registration.scopes }),
    ...(clientDocuments && { registrationScopes: clientDocuments.scopes, clientMetadataHosts: clientDocuments.hosts }),
  };
}

async function unlock(db: Database, config: Config): Promise<Vault> {
  const wrapped = await findWrappedDataKey(db);
  if (wrapped === undefined) {
    if (config.masterKey === undefined) await createKeyFile(keyFilePath(config.dataDir));
    const vault = Vault.generate();
    const dataKey = { id: vault.id, wrapped: await vault.wrap(masterKeyOf(config)) };
    await createInstallation(db, dataKey, policyOf(config), randomText(9));
    return unlock(db, config);
  }

  const vault = await (config.masterKey
    ? Vault.unwrap(wrapped, config.masterKey)
    : unlockWithKeyFile(db, config, wrapped));
  if (vault !== undefined) return vault;
  const source = config.masterKey === undefined ? keyFilePath(config.dataDir) : 'KEYTURN_MASTER_KEY';
  throw new OperatorError(
    `The master key in ${source} is not the one that this database was set up with. Nothing was changed. ` +
      'Supply the right key, or see `keyturn master-key reset --help` if it is lost.',
  );
}

/**
 * Changing the master key rewrites first the database and then the key file. So a key that is missing or wrong is read
 * again under the change lock. The usual case takes no lock, and so waits for no change.
 */
async function unlockWithKeyFile(db: Database, config: Config, wrapped: string): Promise<Vault | undefined> {
  const key = existsSync(pendingKeyFilePath(config.dataDir)) ? undefined : findMasterKey(config);
  const vault = key && (await Vault.unwrap(wrapped, key));
  if (vault) return vault;
  return withChangeLock(db, async (tx) => {
    await settlePendingKeyFile(tx, config.dataDir);
    return Vault.unwrap(await readWrappedDataKey(tx), masterKeyOf(config));
  });
}

function masterKeyOf(config: Config): Uint8Array {
  const key = findMasterKey(config);
  if (key !== undefined) return key;
  throw new OperatorError(
    `The master key is missing: the database is set up, but there is no ${keyFilePath(config.dataDir)}. ` +
      'Put the file back or set KEYTURN_MASTER_KEY, or see `keyturn master-key reset --help` if the key is lost.',
  );
}
