import {
  appliedMigrations,
  checkPostgres,
  type Database,
  DatabaseUnavailableError,
  databaseUrlWarnings,
  type Environment,
  errorCode,
  errorMessage,
  knownMigrations,
  OperatorError,
} from '@keyturn/shared/service';
import { publishedKeys } from '../../model/keys/store.js';
import { findWrappedDataKey, readPolicy } from '../../platform/changes/store.js';
import { lacksDatabase, MIGRATIONS } from '../../platform/database/connect.js';
import { findMasterKey, openDatabase } from '../../platform/installation/open.js';
import { prepareProxy } from '../../platform/outbound/proxy.js';
import { Vault } from '../../platform/secrets/vault.js';
import { type Config, issuerOf, readConfig } from '../../platform/settings/config.js';
import { type Clock, MINUTE } from '../../platform/time.js';
import { checkAddresses, checkMail, checkPasskeys } from './accounts.js';
import { checkClock, checkKeyDates } from './clock.js';
import { tryWriting } from './disk.js';
import { type Finding, failed, ok, warning } from './finding.js';
import { checkIssuer } from './issuer.js';
import { checkLogouts } from './logouts.js';
import { checkProviders } from './providers.js';

const UNDEFINED_FILE = '58P01';

/** Runs the checks, and changes nothing. Stops at a failure that the later checks depend on. */
export async function* runChecks(env: Environment, clock: Clock = Date.now): AsyncGenerator<Finding> {
  let config: Config;
  try {
    config = readConfig(env);
    await prepareProxy();
  } catch (error) {
    return yield failed('settings', errorMessage(error), 'Correct that setting, and run this again.');
  }
  yield ok('settings', 'All settings are well-formed.');
  yield* config.ignoredSettings.map((message) =>
    warning('settings', message, 'Set enableServiceLinks: false in the pod.'),
  );
  if (lacksDatabase(config)) {
    return yield failed(
      'database',
      `There is no database in ${config.dataDir}.`,
      'Set KEYTURN_DATA_DIR or DATABASE_URL as the server has it, or start `keyturn serve` once.',
    );
  }

  try {
    const { db, close } = await openDatabase(config, { allowReadOnly: true });
    try {
      let isMigrated = false;
      for await (const finding of examineDatabase(db, config, clock)) {
        isMigrated ||= finding.check === 'migrations' && finding.status === 'ok';
        yield finding;
      }
      if (isMigrated) yield* await examineUsers(config);
    } finally {
      await close();
    }
  } catch (error) {
    yield failed('database', errorMessage(error).replace(/\.?$/, '.'), databaseFix(config, error));
  }
}

/** Reads every user, so it has a longer time limit, and the console leaves it out. */
async function examineUsers(config: Config): Promise<Finding[]> {
  const { db, close } = await openDatabase(config, { allowReadOnly: true, timeoutMs: 2 * MINUTE });
  return checkAddresses(db).finally(close);
}

function databaseFix({ databaseUrl, dataDir }: Config, error: unknown): string {
  if (databaseUrl === undefined) return `Run this as the owner of ${dataDir}, and check that its disk has room.`;
  return error instanceof DatabaseUnavailableError
    ? error.remedyIn('DATABASE_URL')
    : 'Point DATABASE_URL at a UTF8 database in PostgreSQL 15 or later, as the user that owns it.';
}

export async function* examineDatabase(db: Database, config: Config, clock: Clock = Date.now): AsyncGenerator<Finding> {
  yield await checkAccess(db);
  yield* databaseUrlWarnings(config.databaseUrl).map(({ message, fix }) => warning('database', message, fix));
  yield await checkClock(db, clock);
  const { applied, finding } = await checkMigrations(db);
  yield finding;

  const wrapped = applied > 0 ? await findWrappedDataKey(db) : undefined;
  if (wrapped === undefined) {
    return yield config.databaseUrl !== undefined && config.masterKey === undefined
      ? failed(
          'master key',
          'No master key was found.',
          'Set KEYTURN_MASTER_KEY. Make one with: openssl rand -base64 32',
        )
      : warning('master key', 'The database is not set up yet.', 'Start `keyturn serve`, or restore a backup.');
  }
  const { vault, finding: masterKey } = await checkMasterKey(config, wrapped);
  yield masterKey;
  const keys = await publishedKeys(db);
  yield* await checkKeyDates(db, keys);
  const current = keys.filter((key) => key.state === 'current').map((key) => key.kid);
  const issuer = config.issuer ?? (current.length > 0 ? (await readPolicy(db)).issuer : issuerOf(config));
  yield await checkIssuer(issuer, current);
  if (finding.status !== 'ok') return;
  if (vault) yield* await checkProviders(db, vault, issuer, config.kerberos);
  yield await checkPasskeys(db, issuer);
  yield* await checkMail(db, config.mail);
  yield* await checkLogouts(db);
}

async function checkAccess(db: Database): Promise<Finding> {
  const name = `PostgreSQL ${await checkPostgres(db)}`;
  const [access] = await db.read<{ isReadOnly: boolean; mayCreate: boolean | null }>(
    `select current_setting('transaction_read_only')::boolean as "isReadOnly",
       has_schema_privilege(current_schema(), 'create') as "mayCreate"`,
  );
  if (access?.isReadOnly)
    return failed(
      'database',
      `${name} is read-only.`,
      'Point DATABASE_URL at the primary, and make sure that it accepts writes.',
    );
  if (!(await canRunTriggers(db)))
    return failed(
      'database',
      `${name} cannot run triggers, because its file of PL/pgSQL is missing. Sign-ins and changes fail.`,
      'Restart PostgreSQL. For the embedded database, stop every server on this data folder, and then start them again.',
    );
  if (access?.mayCreate) {
    return tryWriting(db).then(
      () => ok('database', `${name} answers.`),
      (error: unknown) =>
        failed(
          'database',
          `${name} answers, but a write failed. ${errorMessage(error).replace(/\.?$/, '.')}`,
          error instanceof DatabaseUnavailableError ? error.remedyIn('DATABASE_URL') : "See PostgreSQL's log.",
        ),
    );
  }
  return warning(
    'database',
    `${name} answers, but this user may not create tables, so migrations would fail.`,
    "As the database's owner, run: grant create on schema public to USER",
  );
}

function canRunTriggers(db: Database): Promise<boolean> {
  return db.query('do $$ begin end $$').then(
    () => true,
    (error: unknown) => !(error instanceof DatabaseUnavailableError && errorCode(error.cause) === UNDEFINED_FILE),
  );
}

async function checkMigrations(db: Database): Promise<{ applied: number; finding: Finding }> {
  try {
    const applied = (await appliedMigrations(db, MIGRATIONS)).length;
    const pending = knownMigrations(MIGRATIONS).length - applied;
    const fix = 'Take a backup, then start `keyturn serve`, which applies them.';
    return {
      applied,
      finding:
        pending === 0
          ? ok('migrations', `All ${applied} are applied.`)
          : warning('migrations', `Not yet applied: ${pending}.`, fix),
    };
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    return { applied: 1, finding: failed('migrations', errorMessage(error), 'Upgrade this installation of Keyturn.') };
  }
}

async function checkMasterKey(config: Config, wrapped: string): Promise<{ vault?: Vault; finding: Finding }> {
  const fix =
    'Supply the right key in KEYTURN_MASTER_KEY or master.key. If it is lost, see `keyturn master-key reset --help`.';
  try {
    const key = findMasterKey(config);
    if (key === undefined) return { finding: failed('master key', 'No master key was found.', fix) };
    const vault = await Vault.unwrap(wrapped, key);
    return vault
      ? { vault, finding: ok('master key', 'It opens the database.') }
      : { finding: failed('master key', 'It is not the key of this database.', fix) };
  } catch (error) {
    return { finding: failed('master key', errorMessage(error), fix) };
  }
}
