// No Docker engine is needed: what the Dockerfile, the compose file and docs/operations/docker.md say is run as local processes.

import { readFileSync } from 'node:fs';
import { mkdir, readdir, writeFile } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { join } from 'node:path';
import { parseEnv } from 'node:util';
import { plainHttpProblem, readTransport } from '@keyturn/shared/service';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { giveToOrdinaryUser, isRoot, ordinaryUser } from '../support/checkout.js';
import { query } from '../support/database.js';
import { paste } from '../support/demo.js';
import { appOf, instructions, settingsOf } from '../support/image.js';
import { postgresProgram } from '../support/postgres.js';
import { environment, freePort, repository, run, start, temporaryFolder } from '../support/processes.js';

const read = (path: string) => readFileSync(join(repository, path), 'utf8');
const composeText = read('docker-compose.yml');
const manual = [...read('docs/operations/docker.md').matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block);

const blockWith = (text: string) => manual.find((block) => block.includes(text)) ?? 'false';

const localSettings = (app: string) =>
  Object.fromEntries(
    Object.entries<string>(settingsOf('server')).map(([name, value]) => [
      name,
      value.replace(/^\/app/, app).replace('0.0.0.0', '127.0.0.1'),
    ]),
  );

function interpolate(text: string, variables: Record<string, string | undefined>) {
  return text.replace(/\$\{(\w+):([-?])([^}]*)\}/g, (_all, name, kind, fallback) => {
    if (!variables[name] && kind === '?') throw new Error(`${name} is not set`);
    return variables[name] || fallback;
  });
}

/** Debian's PostgreSQL, set up as the postgres image does it: a superuser with a password, then the SQL. */
async function startPostgres(port: number, settings: Record<string, string>, sql: string) {
  const cwd = temporaryFolder();
  await writeFile(join(cwd, 'password'), settings.POSTGRES_PASSWORD);
  await writeFile(join(cwd, 'init.sql'), sql);
  await giveToOrdinaryUser(cwd);
  const options = { ...ordinaryUser, cwd, env: environment({ ...settings, LC_ALL: 'C.UTF-8', HOME: cwd }) };
  const auth = ['--username=postgres', '--pwfile=password', '--auth-local=trust', '--auth-host=scram-sha-256'];
  await run(postgresProgram('initdb'), ['-D', 'data', ...auth], options);
  const server = start(
    postgresProgram('postgres'),
    ['-D', 'data', '-h', '127.0.0.1', '-p', String(port), '-k', cwd],
    options,
  );
  await server.printed(/ready to accept connections/);
  const connection = ['-h', cwd, '-p', String(port), '-U', 'postgres'];
  await run(postgresProgram('psql'), [...connection, '-X', '-v', 'ON_ERROR_STOP=1', '-f', 'init.sql'], options);
}

test('the image is not root, only loopback ports are published, and no secret has a default', () => {
  for (const target of ['server', 'gate']) expect(instructions(target, 'USER')).toEqual(['1000:1000']);
  const services = Object.values<{ ports?: string[]; environment: object }>(
    parse(composeText, { merge: true }).services,
  );
  expect(services.flatMap(({ ports }) => ports ?? [])).toEqual(['127.0.0.1:4000:4000', '127.0.0.1:4001:4001']);
  const secrets = services
    .flatMap((service) => Object.entries(service.environment))
    .filter(([name]) => /(PASSWORD|SECRET|KEY|DATABASE_URL)$/.test(name));
  expect(secrets).not.toEqual([]);
  for (const [name, value] of secrets) expect(value, name).toMatch(/\$\{\w+:\?/);
});

test('both servers take credentials that come over plain HTTP from another container', () => {
  const { auth, contacts } = parse(interpolate(composeText.replaceAll(':?', ':-'), {}), { merge: true }).services;
  const request = { headers: {}, socket: { remoteAddress: '172.18.0.3' } } as IncomingMessage;
  expect(plainHttpProblem(request, readTransport(auth.environment, 'KEYTURN'))).toBeUndefined();
  expect(plainHttpProblem(request, readTransport(contacts.environment, 'CONTACTS'))).toBeUndefined();
  expect(plainHttpProblem(request, readTransport({}, 'CONTACTS'))).toContain('CONTACTS_ALLOW_PLAIN_HTTP');
});

test("the compose file's commands and settings run the main job on a separate PostgreSQL", async () => {
  const folder = temporaryFolder();
  const clone = join(folder, 'clone');
  await mkdir(clone);
  await run('sh', ['-c', blockWith('> .env')], { cwd: clone });
  const app = await appOf('server');
  await run('chmod', ['755', folder]);

  const ports: Record<string, number> = { 4000: await freePort(), 4001: await freePort(), 5432: await freePort() };
  const relocate = (text: string) =>
    text
      .replace(/\b(postgres|auth):(?=\d{4})/g, '127.0.0.1:')
      .replace(/\b(4000|4001|5432)\b/g, (port) => String(ports[port]));
  const variables = parseEnv(readFileSync(join(clone, '.env'), 'utf8'));
  const { services, configs } = parse(interpolate(relocate(composeText), variables), { merge: true });

  const image = localSettings(app);
  const within = (service: string, [command, ...args]: string[]) =>
    [command, args, { ...ordinaryUser, cwd: app, env: { ...image, ...services[service].environment } }] as const;
  const healthCheck = (service: string) => run(...within(service, services[service].healthcheck.test.slice(1)));

  await startPostgres(ports[5432], services.postgres.environment, configs.databases.content);
  await healthCheck('postgres');
  await run(...within('setup', services.setup.command));
  const servers = [];
  for (const service of ['auth', 'contacts']) {
    await expect(healthCheck(service)).rejects.toThrow();
    servers.unshift(start(...within(service, services[service].command)));
    await servers[0].printed(/Listening/);
    await expect.poll(() => healthCheck(service), { interval: 200, timeout: 60_000 }).toBe('');
  }

  const { items } = await paste(`cd '${clone}'\n${relocate(blockWith('TOKEN='))}`);
  expect(items[0]).toMatchObject({ name: expect.any(String) });
  expect(await run(...within('auth', ['keyturn', 'users', 'list']))).toContain('editor');

  const [, backups] = services.auth.volumes[0].split(':');
  expect(instructions('server', 'RUN')).toContainEqual(expect.stringMatching(`install -d -o node .* ${backups}`));
  await mkdir(join(folder, backups));
  await giveToOrdinaryUser(join(folder, backups));
  const [, backup] = /exec auth (.*)/.exec(blockWith('keyturn backup'));
  await run(...within('auth', backup.replace(backups, join(folder, backups)).split(' ')));
  expect(await readdir(join(folder, backups))).toEqual(['keyturn.gz']);

  const contactsUrl = services.contacts.environment.CONTACTS_DATABASE_URL;
  expect(await query(contactsUrl, 'select current_user')).toEqual([{ current_user: 'contacts' }]);
  await expect(query(contactsUrl.replace(/contacts$/, 'keyturn'), 'select')).rejects.toThrow('permission denied');

  for (const server of servers) expect((await server.kill('SIGTERM')).code).toBe(0);
});

test("the gate's image has no database, native code or auth server", async () => {
  const files = await readdir(await appOf('gate'), { recursive: true });
  expect(files).toContain('node_modules/.bin/keyturn-gate');
  expect(
    files.filter((file) => /\.(node|so)$|node_modules\/(pg|koa|typescript)\/|postgres\/|auth-server/.test(file)),
  ).toEqual([]);
});

// Only root can act as a second user.
test.runIf(isRoot).each(['exec', 'noexec'])(
  'under a user id without an account, the image starts on its embedded database (%s)',
  async (option) => {
    const [app, data, uid] = [await appOf('server'), temporaryFolder(), 1_000_650_000];
    await expect(run('getent', ['passwd', String(uid)])).rejects.toThrow();
    await run('mount', ['-t', 'tmpfs', '-o', `mode=0770,${option}`, 'tmpfs', data]);
    onTestFinished(async () => void (await run('umount', ['--lazy', data])));
    const options = {
      uid,
      gid: 0,
      cwd: app,
      env: { ...localSettings(app), KEYTURN_DATA_DIR: data, KEYTURN_PORT: '0' },
    };
    const [command, ...args] = JSON.parse(instructions('server', 'CMD')[0]);
    const server = start(command, args, options);
    const [, url] = await server.printed(/"url":"(.*?)"/);
    expect((await fetch(`${url}/readyz`)).status).toBe(200);
    await run('keyturn', ['users', 'create', 'someone'], options);
    expect(await run('keyturn', ['audit'], options)).toContain(`cli:${uid}`);
    expect((await server.kill('SIGTERM')).code).toBe(0);
    const other = await start('keyturn', ['users', 'list'], { ...options, uid: uid + 1 }).ended;
    expect(other.stderr).toContain(`id ${uid}. Run as that user, or chown`);
    expect((await readdir(join(data, 'postgres'))).sort()).toEqual(['data', 'log']);
  },
);
