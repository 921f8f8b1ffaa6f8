import { existsSync } from 'node:fs';
import { chmod, cp, mkdir, readdir, readFile, rm, stat, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { query } from '../../../../test/support/database.js';
import {
  binariesCopy,
  environment,
  isAlive,
  postgresPid,
  run,
  start,
  temporaryFolder,
} from '../../../../test/support/processes.js';
import { findBinaries, prepareBinaries, removeCopy } from '../../src/platform/database/embedded/binaries.js';
import { connect, connectOrStart, stop } from '../../src/platform/database/embedded/cluster.js';
import { openFolder } from '../../src/platform/database/embedded/folder.js';
import { openEmbeddedPostgres } from '../../src/platform/database/embedded/index.js';
import { exclusively } from '../../src/platform/database/embedded/presence.js';
import { processesOf } from '../../src/platform/database/embedded/processes.js';

const BUILT = new URL('../../dist/platform/database/embedded/index.js', import.meta.url).href;

/** Another process, which holds the database until its input ends. It handles no signal of its own. */
function holder(dataDir: string, { before = '', env = environment() } = {}) {
  const script = `
    import { openEmbeddedPostgres } from ${JSON.stringify(BUILT)};
    ${before}
    const postgres = await openEmbeddedPostgres(process.argv[1], { onEvent: console.error });
    await postgres.ensureDatabase('app');
    process.stdin.resume().on('end', () => postgres.close());
    console.log('url', postgres.url('app'));`;
  const child = start(process.execPath, ['--input-type=module', '-e', script, dataDir], { env });
  return Object.assign(child, {
    url: async () => (await child.printed(/^url (.*)\n/m))[1],
    release() {
      child.child.stdin?.end();
      return child.ended;
    },
  });
}

async function open(dataDir: string) {
  const events: string[] = [];
  const postgres = await openEmbeddedPostgres(dataDir, { onEvent: (message) => events.push(message) });
  onTestFinished(() => postgres.close());
  await postgres.ensureDatabase('app');
  return { postgres, events, url: postgres.url('app') };
}

const remember = (url: string) => query(url, "create table notes as select 'kept' as note");
const recall = async (url: string) => (await query(url, 'select note from notes'))[0].note;
const running = (dataDir: string) => processesOf(join(dataDir, 'postgres/data'));
const mode = async (path: string) => (await stat(path)).mode & 0o777;

/** Reads and removes it, since later tests share the folder. */
async function takeCrashLog(dataDir: string) {
  const path = join(dataDir, 'postgres/log.crashed');
  return readFile(path, 'utf8').finally(() => rm(path));
}

async function expectAllClear(dataDir: string) {
  expect(await running(dataDir)).toEqual([]);
  expect((await readdir(join(dataDir, 'postgres'))).sort()).toEqual(['data', 'log']);
  expect(existsSync(join(dataDir, 'postgres/data/postmaster.pid'))).toBe(false);
}

describe('a new folder', () => {
  test('gets a private, durable UTF-8 database, whatever the locale and the PG variables', async () => {
    const dataDir = temporaryFolder();
    await chmod(dataDir, 0o755);
    const env = environment({ LC_ALL: 'de_DE.ISO-8859-1', PGPORT: '1', PGSSLMODE: 'require', PGDATA: '/nowhere' });
    const url = await holder(dataDir, { env }).url();

    const [facts] = await query(
      url,
      `select current_setting('fsync') as fsync, current_setting('server_encoding') as encoding,
        current_setting('listen_addresses') as tcp, lower('ÉΩ') as lower`,
    );
    expect(facts).toEqual({ fsync: 'on', encoding: 'UTF8', tcp: '', lower: 'éω' });
    expect(await mode(dataDir)).toBe(0o700);
    expect(await mode(join(dataDir, 'postgres'))).toBe(0o700);
  });

  test('works with spaces, quotes and other letters in a path far longer than a socket allows', async () => {
    const dataDir = join(temporaryFolder(), `my "data" $HOME 100% é, it's`, ...Array(4).fill('x'.repeat(200)));
    const url = await holder(dataDir).url();
    await remember(url);
    expect(await recall((await open(dataDir)).url)).toBe('kept');
  });

  test('is set up once when processes race for it, and stopped when they leave together', async () => {
    const dataDir = temporaryFolder();
    const holders = Array.from({ length: 5 }, () => holder(dataDir));
    const urls = await Promise.all(holders.map((each) => each.url()));
    await remember(urls[0]);
    for (const url of urls) expect(await recall(url)).toBe('kept');

    const ended = await Promise.all(holders.map((each) => each.release()));
    expect(ended.map(({ code }) => code)).toEqual([0, 0, 0, 0, 0]);
    expect(ended.filter(({ stderr }) => stderr.includes('Creating'))).toHaveLength(1);
    await expectAllClear(dataDir);
  });

  test.each(['its starter', 'its starter and initdb'])('is set up again after %s died halfway', async (victim) => {
    const dataDir = temporaryFolder();
    const draft = join(dataDir, 'postgres/draft');
    const first = holder(dataDir);
    await expect.poll(() => existsSync(join(draft, 'global/pg_control')), { interval: 2 }).toBe(true);
    await first.kill('SIGKILL');
    const [initdb] = await processesOf(draft);
    // Held still, so that the next start is sure to meet it.
    process.kill(-initdb, victim === 'its starter' ? 'SIGSTOP' : 'SIGKILL');

    const { postgres, url } = await open(dataDir);
    await remember(url);
    expect(isAlive(initdb)).toBe(false);
    await postgres.close();
    await expectAllClear(dataDir);
  });

  test('is left with nothing running by a Ctrl-C during set-up', async () => {
    const dataDir = temporaryFolder();
    const first = holder(dataDir);
    // Until initdb has a process group of its own, the signal would end it too, and leave no cluster to look at.
    await expect.poll(() => existsSync(join(dataDir, 'postgres/draft/PG_VERSION')), { interval: 2 }).toBe(true);
    const { signal, stderr } = await first.interrupt();
    expect(signal).toBe('SIGINT');
    expect(stderr).not.toMatch(/error/i);
    await expectAllClear(dataDir);
  });
});

// In order, on one folder: each test finds it stopped, and leaves it so.
describe('a folder with data', () => {
  let dataDir: string;

  beforeAll(async () => {
    dataDir = (await run('mktemp', ['-d'])).trim();
    const postgres = await openEmbeddedPostgres(dataDir);
    await postgres.ensureDatabase('app');
    await remember(postgres.url('app'));
    await postgres.close();
  });
  afterAll(() => rm(dataDir, { recursive: true, force: true }));

  test('keeps running for a later holder when the one that started it leaves', async () => {
    const command = holder(dataDir);
    await command.url();
    const pid = postgresPid(dataDir);
    const server = await open(dataDir);
    await command.release();
    expect(await recall(server.url)).toBe('kept');
    expect(postgresPid(dataDir)).toBe(pid);
    expect(server.events).toEqual([]);

    await server.postgres.close();
    expect(isAlive(pid)).toBe(false);
    await expectAllClear(dataDir);
  });

  test('serves every holder while others come and go', async () => {
    await Promise.all(
      Array.from({ length: 4 }, async () => {
        for (let round = 0; round < 4; round++) {
          const { postgres, url, events } = await open(dataDir);
          expect(await recall(url)).toBe('kept');
          await postgres.close();
          expect(events).toEqual([]);
        }
      }),
    );
    await expectAllClear(dataDir);
  });

  test.each(['SIGINT', 'SIGTERM', 'SIGHUP'] as const)('is stopped when %s ends its last holder', async (signal) => {
    const only = holder(dataDir);
    await only.url();
    expect((await only.interrupt(signal)).signal).toBe(signal);
    await expectAllClear(dataDir);
  });

  test('stays up for a program that handles the signal itself', async () => {
    const server = holder(dataDir, { before: "process.once('SIGINT', () => console.log('draining'));" });
    const url = await server.url();
    server.child.kill('SIGINT');
    await server.printed(/draining/);
    expect(await recall(url)).toBe('kept');
    expect((await server.release()).code).toBe(0);
    await expectAllClear(dataDir);
  });

  test('is taken over, and later stopped, after its holder was killed', async () => {
    const first = holder(dataDir);
    await first.url();
    const pid = postgresPid(dataDir);
    await first.kill('SIGKILL');

    const { postgres, url } = await open(dataDir);
    expect(await recall(url)).toBe('kept');
    expect(postgresPid(dataDir)).toBe(pid);
    await postgres.close();
    await expectAllClear(dataDir);
  });

  test('is restarted at the same URL when PostgreSQL is killed, even with a busy process left over', async () => {
    const { url, events } = await open(dataDir);
    const busy = query(url, 'do $$ begin loop end loop; end $$').catch((error) => error);
    const active = "select from pg_stat_activity where query like 'do %'";
    await expect.poll(() => query(url, active)).toHaveLength(1);
    const killed = postgresPid(dataDir);
    process.kill(killed, 'SIGKILL');

    await expect.poll(() => events).toContain('The embedded database is back');
    expect(await takeCrashLog(dataDir)).toContain(`[${killed}]`);
    expect(await recall(url)).toBe('kept');
    expect(await busy).toBeInstanceOf(Error);
  });

  test('recovers when all were killed and the old process id belongs to another program', async () => {
    const first = holder(dataDir);
    await query(await first.url(), "create table last_words as select 'committed' as words");
    const all = await running(dataDir);
    await first.kill('SIGKILL');
    for (const signal of ['SIGSTOP', 'SIGKILL']) for (const pid of all) if (isAlive(pid)) process.kill(pid, signal);

    const { uid, gid } = await stat(join(dataDir, 'postgres/data'));
    const stranger = start('sleep', ['600'], process.getuid?.() === 0 ? { uid, gid, cwd: '/' } : {});
    for (const name of ['postmaster.pid', '.s.PGSQL.5432.lock']) {
      const file = join(dataDir, 'postgres/data', name);
      await writeFile(file, (await readFile(file, 'utf8')).replace(/^\d+/, String(stranger.child.pid)));
    }

    const { postgres, url } = await open(dataDir);
    expect(await query(url, 'select words from last_words')).toEqual([{ words: 'committed' }]);
    await postgres.close();
    expect(isAlive(Number(stranger.child.pid))).toBe(true);
    expect(await takeCrashLog(dataDir)).toContain('ready to accept connections');
    await expectAllClear(dataDir);
  });

  test('can be copied, and the copy runs beside the original', async () => {
    const copy = temporaryFolder();
    await cp(dataDir, copy, { recursive: true });
    await chmod(join(copy, 'postgres/data'), 0o777);
    const original = await open(dataDir);
    const second = await open(copy);
    expect(await recall(second.url)).toBe('kept');
    await second.postgres.close();
    expect(await recall(original.url)).toBe('kept');
    expect(original.events).toEqual([]);
  });

  test("quotes PostgreSQL's reason when it cannot start, and starts once that is mended", async () => {
    const file = join(dataDir, 'postgres/data/postgresql.auto.conf');
    await writeFile(file, 'no_such_setting = 1\n');
    await expect(openEmbeddedPostgres(dataDir)).rejects.toThrow(/did not start.*no_such_setting/s);
    await expectAllClear(dataDir);
    await writeFile(file, '');
    expect(await recall((await open(dataDir)).url)).toBe('kept');
  });

  test('is left as it is when another major version made it', async () => {
    const file = join(dataDir, 'postgres/data/PG_VERSION');
    await writeFile(file, '17\n');
    await expect(openEmbeddedPostgres(dataDir)).rejects.toThrow(/data of PostgreSQL 17.*is PostgreSQL 18/);
    await writeFile(file, '18\n');
    expect(await recall((await open(dataDir)).url)).toBe('kept');
  });
});

test('a folder that cannot be made is reported with the setting to change', async () => {
  const file = join(temporaryFolder(), 'file');
  await writeFile(file, '');
  await expect(openEmbeddedPostgres(join(file, 'data'))).rejects.toThrow(/Cannot keep the database.*KEYTURN_DATA_DIR/);
});

test('a platform without binaries is pointed to DATABASE_URL', async () => {
  const platform = vi.spyOn(process, 'platform', 'get').mockReturnValue('win32');
  onTestFinished(() => platform.mockRestore());
  await expect(openEmbeddedPostgres(temporaryFolder())).rejects.toThrow(/this is win32.*DATABASE_URL/);
});

test('the lock admits one at a time', async () => {
  const folder = await openFolder(temporaryFolder());
  onTestFinished(() => folder.close());
  const counter = join(folder.path, 'counter');
  await writeFile(counter, '0');
  const increment = async () => writeFile(counter, String(Number(await readFile(counter, 'utf8')) + 1));
  await Promise.all(Array.from({ length: 20 }, () => exclusively(folder, increment)));
  expect(await readFile(counter, 'utf8')).toBe('20');
});

test('binaries without their links, at a path that initdb cannot quote, run from a copy that is removed', async () => {
  const dataDir = temporaryFolder();
  const installed = join(dataDir, 'price in $');
  await mkdir(installed);
  await cp(findBinaries(), installed, { recursive: true });
  for (const entry of await readdir(join(installed, 'lib'), { withFileTypes: true })) {
    if (entry.isSymbolicLink()) await rm(join(installed, 'lib', entry.name));
  }
  const folder = await openFolder(dataDir);
  onTestFinished(() => folder.close());

  const copy = await prepareBinaries(installed, folder);
  expect(binariesCopy(dataDir)).toBe(copy);
  expect(await run(join(copy, 'bin/postgres'), ['--version'])).toContain('18.');
  await removeCopy(folder);
  expect(existsSync(copy)).toBe(false);

  await symlink(installed, join(folder.path, 'binaries'));
  await removeCopy(folder);
  expect(existsSync(installed)).toBe(true);
});

test.runIf(process.platform === 'linux')(
  'half-written files do not harm a running server, and missing ones are named at a restart',
  async () => {
    const [installed, dataDir] = [temporaryFolder(), temporaryFolder()];
    await cp(findBinaries(), installed, { recursive: true, verbatimSymlinks: true });
    await chmod(installed, 0o755);
    const folder = await openFolder(dataDir);
    onTestFinished(() => stop(folder));
    await (await connectOrStart(folder, installed, () => {})).end();

    await writeFile(join(binariesCopy(dataDir) ?? installed, 'lib/postgresql/plpgsql.so'), '');
    const client = await connect(folder);
    await expect(client.query('do $$ begin end $$').finally(() => client.end())).resolves.toBeDefined();

    await stop(folder);
    await rm(installed, { recursive: true });
    await expect(connectOrStart(folder, installed, () => {})).rejects.toThrow(/files are gone.*Restart Keyturn/);
  },
);
