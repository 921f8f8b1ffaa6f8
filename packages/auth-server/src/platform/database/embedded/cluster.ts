import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync } from 'node:fs';
import { chmod, lchown, mkdir, open, readdir, readFile, rename, rm, stat } from 'node:fs/promises';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { errorCode, errorMessage, OperatorError } from '@keyturn/shared/service';
import pg from 'pg';
import { keepLibraries, prepareBinaries, removeCopy } from './binaries.js';
import { type Folder, ifMissing } from './folder.js';
import { copyForAnyUser, lacksAccount } from './no-account.js';
import { isListening } from './presence.js';
import { clusterName, killAll, processesOf, signal, waitForExit } from './processes.js';

// Starts and stops the embedded PostgreSQL. The caller must hold the folder's lock.

const MAJOR_VERSION = '18';
const SUPERUSER = 'keyturn';
const SOCKET = '.s.PGSQL.5432';
const KEPT_LIBRARIES = 'keyturn_lib';
const TOOLS = 'draft-tools';
const START_TIMEOUT_MS = 120_000;
const STOP_TIMEOUT_MS = 30_000;

// The user ids when Keyturn runs as root. initdb needs a user with a name, so it runs as `nobody`. The server gets an
// id that no account has (Debian and systemd both leave it free), so daemons that run as `nobody` cannot reach it.
const NOBODY = 65534;
const SERVER_ID = 65529;

const MIB = 1024 * 1024;

/** An eighth of the machine's or container's memory, within these bounds. It is taken only as the data needs it. */
function cacheMib(): number {
  const memory = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  return Math.min(Math.max(Math.floor(memory / MIB / 8), 128), 1024);
}

const SETTINGS = {
  listen_addresses: '',
  unix_socket_directories: '.',
  unix_socket_permissions: '0700',
  max_connections: '400',
  shared_buffers: `${cacheMib()}MB`,
  io_method: 'sync',
  // Failed statements and their details can quote what users stored.
  log_min_error_statement: 'panic',
  log_error_verbosity: 'terse',
  log_checkpoints: 'off',
};

export function connectionUrl(folder: Folder, database: string): string {
  const host = encodeURIComponent(join(folder.shortPath, 'data'));
  // The port and sslmode are spelled out, or PGPORT and PGSSLMODE would apply.
  return `postgresql://${SUPERUSER}@localhost:5432/${encodeURIComponent(database)}?host=${host}&sslmode=disable`;
}

export async function connect(folder: Folder): Promise<pg.Client> {
  const client = new pg.Client({
    connectionString: connectionUrl(folder, 'postgres'),
    connectionTimeoutMillis: 10_000,
  });
  // A lost connection also shows as `end` and as a failed query, which is where callers deal with it.
  client.on('error', () => {});
  await client.connect();
  return client;
}

/** Connects to the running server, or starts a server first. */
export async function connectOrStart(
  folder: Folder,
  installed: string,
  onEvent: (message: string) => void,
): Promise<pg.Client> {
  const cluster = join(folder.path, 'data');
  if (existsSync(cluster)) {
    await checkVersion(cluster);
    const client = await connectWhile(folder, () => isListening(join(folder.shortPath, 'data', SOCKET)));
    if (client) return client;
    if (existsSync(join(cluster, 'postmaster.pid'))) {
      onEvent('Recovering the embedded database after an unclean stop');
      await rename(join(folder.path, 'log'), join(folder.path, 'log.crashed')).catch(ifMissing);
    }
    await killAll(cluster);
    await removeLockFiles(cluster);
  }
  const binaries = await prepareBinaries(installed, folder);
  if (!existsSync(cluster)) {
    onEvent(`Creating the embedded database in ${folder.path}`);
    await create(folder, binaries);
  }
  return start(folder, binaries);
}

/** Stops the server if it runs, and removes the temporary files of any start, successful or not. */
export async function stop(folder: Folder): Promise<void> {
  const cluster = join(folder.path, 'data');
  if (existsSync(cluster)) {
    const pid = Number.parseInt((await readFile(join(cluster, 'postmaster.pid'), 'utf8').catch(ifMissing)) ?? '', 10);
    if ((await processesOf(cluster)).includes(pid)) {
      signal(pid, 'SIGINT');
      await waitForExit(cluster, STOP_TIMEOUT_MS);
    }
    await killAll(cluster);
  }
  await discardDraft(folder);
  await removeCopy(folder);
}

async function checkVersion(cluster: string): Promise<void> {
  const version = (await readFile(join(cluster, 'PG_VERSION'), 'utf8').catch(ifMissing))?.trim();
  if (version === undefined) {
    throw new OperatorError(
      `${cluster} is not a complete PostgreSQL database: PG_VERSION is missing. Restore it, or move it away.`,
    );
  }
  if (version !== MAJOR_VERSION) {
    throw new OperatorError(
      `${cluster} holds data of PostgreSQL ${version}, and the embedded database is PostgreSQL ${MAJOR_VERSION}. ` +
        'Open it with the Keyturn release that made it, or set KEYTURN_DATA_DIR to another folder.',
    );
  }
}

/** PostgreSQL would not start if the process id in these stale files now belongs to another program. */
async function removeLockFiles(cluster: string): Promise<void> {
  for (const name of ['postmaster.pid', `${SOCKET}.lock`, SOCKET]) await rm(join(cluster, name), { force: true });
}

/** The cluster is built in `draft` and renamed when complete, so an interrupted start leaves no broken cluster. */
async function create(folder: Folder, binaries: string): Promise<void> {
  const draft = join(folder.path, 'draft');
  await discardDraft(folder);
  await mkdir(draft, { mode: 0o700 });
  if (process.geteuid?.() === 0) await lchown(draft, NOBODY, NOBODY);
  const tools = lacksAccount() ? await copyForAnyUser(binaries, join(folder.path, TOOLS)) : binaries;
  const initdb = await launch(folder, join(tools, 'bin/initdb'), draft, [
    `--username=${SUPERUSER}`,
    '--auth-local=trust',
    '--auth-host=reject',
    '--encoding=UTF8',
    '--locale=C',
    '--locale-provider=builtin',
    '--builtin-locale=C.UTF-8',
    '--no-instructions',
  ]);
  if (isRunning(initdb)) await once(initdb, 'exit');
  if (tools !== binaries) await rm(tools, { recursive: true });
  if (initdb.exitCode !== 0) throw await failure(folder, 'could not be created');
  if (process.geteuid?.() === 0) await handOver(draft);
  await rename(draft, join(folder.path, 'data'));
  const parent = await open(folder.path, 'r');
  await parent.sync().finally(() => parent.close());
}

async function discardDraft(folder: Folder): Promise<void> {
  const draft = join(folder.path, 'draft');
  if (!existsSync(draft)) return;
  // Kill initdb's whole process group, since its child processes do not carry the cluster's name.
  for (const pid of await processesOf(draft)) signal(-pid, 'SIGKILL');
  await rm(join(folder.path, TOOLS), { recursive: true, force: true });
  await rm(draft, { recursive: true, force: true, maxRetries: 10 });
}

async function handOver(cluster: string): Promise<void> {
  const names = await readdir(cluster, { recursive: true });
  await Promise.all(names.map((name) => lchown(join(cluster, name), SERVER_ID, SERVER_ID)));
  await lchown(cluster, SERVER_ID, SERVER_ID);
}

async function start(folder: Folder, binaries: string): Promise<pg.Client> {
  const cluster = join(folder.path, 'data');
  // A copy of the folder may have lost its owner and its mode.
  if (process.geteuid?.() === 0 && (await stat(cluster)).uid !== SERVER_ID) await handOver(cluster);
  await chmod(cluster, 0o700);
  const places = ['$libdir', join(pathForServer(cluster), KEPT_LIBRARIES)];
  const canLoadCopy = await keepLibraries(binaries, join(cluster, KEPT_LIBRARIES));
  // The copy comes first, since an installed file may be half-written. Only on Linux is it known to need no other file.
  if (canLoadCopy && process.platform === 'linux') places.reverse();
  const settings = { ...SETTINGS, dynamic_library_path: places.join(':') };
  const args = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  const server = await launch(folder, join(binaries, 'bin/postgres'), cluster, args);
  server.unref();
  const client = await connectWhile(folder, () => isRunning(server));
  if (!client) throw await failure(folder, 'did not start');
  return client;
}

async function launch(folder: Folder, program: string, cluster: string, args: string[]): Promise<ChildProcess> {
  const { uid, gid } = await stat(cluster);
  const name = await clusterName(cluster);
  const log = openSync(join(folder.path, 'log'), 'w', 0o600);
  const handle = openSync(cluster, 'r');
  try {
    const child = spawn(program, ['-D', pathForServer(cluster), '-c', `cluster_name=${name}`, ...args], {
      ...(process.geteuid?.() === 0 && { uid, gid }),
      cwd: '/',
      env: { PATH: '/usr/bin:/bin', LC_ALL: 'C', TZ: 'UTC' },
      stdio: ['ignore', log, log, handle],
      // A Ctrl-C meant for this process must not reach a server that others use.
      detached: true,
    });
    await once(child, 'spawn');
    return child;
  } catch (cause) {
    throw new OperatorError(
      `Cannot run the embedded database (${errorMessage(cause)}). It needs glibc or macOS, and a folder that programs ` +
        'may run from (see TMPDIR). Set DATABASE_URL to use a PostgreSQL server of your own.',
      { cause },
    );
  } finally {
    closeSync(log);
    closeSync(handle);
  }
}

/** Through the descriptor that `launch` passes, the folder is reachable whatever its path and its parents' modes. */
function pathForServer(cluster: string): string {
  return process.platform === 'linux' ? '/proc/self/fd/3' : cluster;
}

function isRunning(child: ChildProcess): boolean {
  return child.exitCode === null && child.signalCode === null;
}

/** Retries while the server is starting, recovering or stopping. Undefined if the server exits. */
async function connectWhile(folder: Folder, isAlive: () => boolean | Promise<boolean>): Promise<pg.Client | undefined> {
  const deadline = performance.now() + START_TIMEOUT_MS;
  while (await isAlive()) {
    try {
      return await connect(folder);
    } catch (error) {
      // Class 57 is "operator intervention". Any other answer from the server will not change by waiting.
      const final = error instanceof pg.DatabaseError && !errorCode(error)?.startsWith('57');
      if (final || performance.now() > deadline)
        throw await failure(folder, `does not answer (${errorMessage(error)})`);
    }
    await sleep(15);
  }
  return undefined;
}

async function failure(folder: Folder, what: string): Promise<Error> {
  const log = join(folder.path, 'log');
  const lines = ((await readFile(log, 'utf8').catch(ifMissing)) ?? '').trim().split('\n');
  return new OperatorError(`The embedded database ${what}. The end of ${log}:\n${lines.slice(-6).join('\n')}`);
}
