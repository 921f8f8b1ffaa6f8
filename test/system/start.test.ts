import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { freshClone, giveToOrdinaryUser, isRoot, ordinaryUser } from '../support/checkout.js';
import { expectWorkingDemo, FREE_PORTS, paste, welcomeOf } from '../support/demo.js';
import {
  binariesCopy,
  environment,
  freePort,
  isAlive,
  type Process,
  postgresPid,
  repository,
  run,
  start,
  temporaryFolder,
} from '../support/processes.js';
import { Visitor } from '../support/visitor.js';

async function descendants(pid: number | undefined) {
  const table = await run('ps', ['-e', '-ww', '-o', 'pid=,ppid=,args=']);
  const all = [...table.matchAll(/^ *(\d+) +(\d+) (.*)$/gm)].map(([, id, parent, command]) => ({
    pid: Number(id),
    parent: Number(parent),
    command,
  }));
  const below = (parent: number | undefined): typeof all =>
    all.filter((each) => each.parent === parent).flatMap((each) => [each, ...below(each.pid)]);
  return below(pid);
}

/** Notes what a running demo consists of, and returns a check that all of it is gone. */
async function watch(demo: Process, dataDir: string) {
  const pids = [postgresPid(dataDir), ...(await descendants(demo.child.pid)).map(({ pid }) => pid)];
  const copy = binariesCopy(dataDir);
  return () => {
    expect(pids.filter(isAlive)).toEqual([]);
    if (copy) expect(existsSync(copy)).toBe(false);
  };
}

describe('a fresh clone in a private folder', () => {
  let parent: string;
  let clone: string;
  const npm = (...args: string[]) => start('npm', args, { cwd: clone, env: environment(FREE_PORTS) });

  beforeAll(async () => {
    parent = await mkdtemp('/tmp/keyturn-test-');
    clone = await freshClone(join(parent, 'my projects/keyturn'));
  });
  afterAll(() => rm(parent, { recursive: true, force: true }));

  test('npm test installs, builds, and runs tests on PostgreSQL', async () => {
    const { code, stdout, stderr } = await npm('test', '--', 'embedded', '-t', 'gets a private').ended;
    expect(code, stdout + stderr).toBe(0);
    expect(stdout).toContain('1 passed');
  });

  test('npm start installs and builds what is missing, and serves; Ctrl-C leaves nothing; a second start prints the same secrets', async () => {
    const dataDir = join(clone, '.keyturn');
    for (const made of ['node_modules/jose', 'packages/auth-server/dist'])
      await rm(join(clone, made), { recursive: true, force: true });
    const first = npm('start');
    const before = await expectWorkingDemo(first);
    expect((await stat(join(dataDir, 'demo-secrets.json'))).mode & 0o777).toBe(0o600);
    // Root's PostgreSQL cannot enter the private folder.
    expect(binariesCopy(dataDir) !== undefined).toBe(isRoot);
    const firstIsGone = await watch(first, dataDir);
    expect((await first.interrupt()).stderr).not.toMatch(/error:/);
    firstIsGone();
    expect(await run('git', ['status', '--porcelain'], { cwd: clone })).toBe('');

    const second = npm('start');
    expect((await expectWorkingDemo(second)).password('admin')).toBe(before.password('admin'));
    expect(second.stderr).not.toMatch(/Installing|Building/);
    expect(await run('npx', ['keyturn', 'users', 'list'], { cwd: clone })).toContain('editor');
    const secondIsGone = await watch(second, dataDir);
    await second.kill('SIGTERM');
    secondIsGone();
  });
});

test('an ordinary user runs npm start on a fresh clone, and is told about a folder they cannot write to', async () => {
  const home = temporaryFolder();
  const clone = await freshClone(join(home, 'my keyturn'));
  await mkdir(join(home, 'read-only'), { mode: 0o500 });
  await giveToOrdinaryUser(home);
  const npmStart = (settings = {}) =>
    start('npm', ['start'], {
      ...ordinaryUser,
      cwd: clone,
      env: environment({ ...FREE_PORTS, ...(isRoot && { HOME: home }), ...settings }),
    });

  const demo = npmStart();
  await expectWorkingDemo(demo);
  const isGone = await watch(demo, join(clone, '.keyturn'));
  await demo.interrupt();
  isGone();

  const { code, stderr } = await npmStart({ KEYTURN_DATA_DIR: join(home, 'read-only/data') }).ended;
  expect(code).toBe(1);
  expect(stderr).toMatch(/Cannot keep the database in .*read-only.*KEYTURN_DATA_DIR/);
});

describe('the demo', () => {
  const demoIn = (dataDir: string, settings = {}) =>
    start(process.execPath, [join(repository, 'bin/keyturn-demo.js')], {
      env: environment({ ...FREE_PORTS, KEYTURN_DATA_DIR: dataDir, ...settings }),
    });

  test('prints accounts that may do what it says', async () => {
    const { asUser, contacts, password } = await welcomeOf(demoIn(temporaryFolder()));
    const statuses = async (user: string) => {
      const signIn = asUser
        .split('\n')[0]
        .replace('username=admin', `username=${user}`)
        .replace(password('admin'), password(user));
      const token = await run('sh', ['-c', `${signIn}; printf %s "$TOKEN"`]);
      const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
      const call = async (method: string, path: string, body?: string) =>
        (await fetch(`${contacts}/api/contacts${path}`, { method, headers, body })).status;
      return [await call('GET', ''), await call('POST', '', '{"name":"Stores"}'), await call('DELETE', '/1')];
    };
    expect(await statuses('reader')).toEqual([200, 403, 403]);
    expect(await statuses('editor')).toEqual([200, 201, 403]);
    expect(await statuses('admin')).toEqual([200, 201, 204]);
  });

  test('prints the address of the console, which the operator alone may use', async () => {
    const { issuer, consoleUrl, password } = await welcomeOf(demoIn(temporaryFolder()));
    const visit = async (user: string) =>
      (await new Visitor({ issuer, url: issuer }).open(consoleUrl)).signIn(user, password(user));
    expect(await visit('operator')).toMatchObject({ status: 200, text: expect.stringContaining('Audit log') });
    expect((await visit('admin')).status).toBe(403);
  });

  test('prints lines that work when the issuer is a public URL with a path', async () => {
    const demo = demoIn(temporaryFolder(), { KEYTURN_ISSUER: 'https://id.example/auth' });
    const { asUser } = await expectWorkingDemo(demo);
    expect((await paste(asUser)).claims.iss).toBe('https://id.example/auth');
  });

  test.each(['KEYTURN_PORT', 'CONTACTS_PORT'])('names %s when that port is taken', async (setting) => {
    const other = createServer((_request, response) => response.end('ok')).listen(0, '127.0.0.1');
    onTestFinished(() => void other.close());
    await once(other, 'listening');
    const { port } = other.address() as AddressInfo;

    const { code, stderr } = await demoIn(temporaryFolder(), { [setting]: String(port) }).ended;
    expect(code).toBe(1);
    expect(stderr).toMatch(new RegExp(`Port ${port} .* already in use.*${setting}`));
  });

  test.each([
    ['The auth server', / serve$/],
    ['The Contacts API', / contacts$/],
  ])('stops everything when a child dies: %s', async (title, pattern) => {
    const dataDir = temporaryFolder();
    const demo = demoIn(dataDir);
    await welcomeOf(demo);
    const isGone = await watch(demo, dataDir);
    const [victim] = (await descendants(demo.child.pid)).filter(({ command }) => pattern.test(command));
    process.kill(victim.pid, 'SIGKILL');

    const { code, stderr } = await demo.ended;
    expect(code).toBe(1);
    expect(stderr).toContain(`${title} stopped (signal SIGKILL)`);
    isGone();
  });

  test('starts again on the same ports after kill -9 of itself, or of everything', async () => {
    const dataDir = temporaryFolder();
    const ports = { KEYTURN_PORT: String(await freePort()), CONTACTS_PORT: String(await freePort()) };
    const first = demoIn(dataDir, ports);
    await welcomeOf(first);
    const firstIsGone = await watch(first, dataDir);
    await first.kill('SIGKILL');
    firstIsGone();

    const second = demoIn(dataDir, ports);
    const { issuer } = await expectWorkingDemo(second);
    const { jwks_uri } = await (await fetch(`${issuer}/.well-known/oauth-authorization-server`)).json();
    const keys = await (await fetch(jwks_uri)).json();
    await second.interrupt('SIGKILL');
    process.kill(postgresPid(dataDir), 'SIGKILL');

    await expectWorkingDemo(demoIn(dataDir, ports));
    expect(await (await fetch(jwks_uri)).json()).toEqual(keys);
  });

  test('serves again by itself after PostgreSQL is killed under it', async () => {
    const dataDir = temporaryFolder();
    const demo = demoIn(dataDir);
    const { asUser, asProgram } = await welcomeOf(demo);
    process.kill(postgresPid(dataDir), 'SIGKILL');
    await demo.printed(/database is back/);
    await expect.poll(() => paste(asUser)).toMatchObject({ kind: 'user' });
    await expect.poll(() => paste(asProgram)).toHaveProperty('items');
  });

  test('leaves nothing running after a Ctrl-C during start-up', async () => {
    const dataDir = temporaryFolder();
    const demo = demoIn(dataDir);
    await expect.poll(() => existsSync(join(dataDir, 'demo-secrets.json'))).toBe(true);
    const isGone = await watch(demo, dataDir);
    expect(await demo.interrupt()).toMatchObject({ code: 0, stdout: '' });
    isGone();
  });

  test('names a damaged secrets file, without quoting or replacing it', async () => {
    const dataDir = temporaryFolder();
    const file = join(dataDir, 'demo-secrets.json');
    await writeFile(file, '{ "ADMIN_PASSWORD": hunter2 }');
    const { code, stderr } = await demoIn(dataDir).ended;
    expect(code).toBe(1);
    expect(stderr).toContain('demo-secrets.json: this is not JSON');
    expect(stderr).not.toContain('hunter2');
    expect(await readFile(file, 'utf8')).toContain('hunter2');
  });

  // Only root can act as a second user.
  test.runIf(isRoot)('keeps other local users from its database, even in an open data folder', async () => {
    const dataDir = temporaryFolder();
    await writeFile(join(dataDir, 'notes.txt'), '');
    await chmod(dataDir, 0o755);
    await welcomeOf(demoIn(dataDir));
    const psql = (user = {}) =>
      run('psql', ['-XAt', '-h', join(dataDir, 'postgres/data'), '-U', 'keyturn', '-c', 'select 1'], {
        ...user,
        cwd: '/',
      });
    expect(await psql()).toBe('1\n');
    await expect(psql(ordinaryUser)).rejects.toThrow('Permission denied');
  });
});
