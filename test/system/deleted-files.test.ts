// An upgrade replaces the files of a running server. These servers lose all of theirs before their first request.

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { cp, mkdtemp, rm } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { closeServer, listen } from '@keyturn/shared/service';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openEmbeddedPostgres } from '../../packages/auth-server/src/platform/database/embedded/index.js';
import { AuthServer, CONTACTS, PASSWORD, SETUP, secretOf } from '../support/auth-server.js';
import { Authenticator } from '../support/authenticator.js';
import { createDatabase, query } from '../support/database.js';
import { startMailServer } from '../support/mail-server.js';
import { binariesCopy, environment, freePort, Process, repository, temporaryFolder } from '../support/processes.js';
import { startSlapd } from '../support/slapd.js';
import { answerOf, newPartner, startOpenIdProvider } from '../support/upstream.js';
import { Visitor } from '../support/visitor.js';

const PRODUCT = [
  'package.json',
  'bin',
  'migrations',
  ...['shared', 'auth-server', 'resource-server'].flatMap((name) =>
    ['package.json', 'dist'].map((part) => `packages/${name}/${part}`),
  ),
];

function dependencies() {
  const { packages } = JSON.parse(readFileSync(join(repository, 'package-lock.json'), 'utf8'));
  return Object.keys(packages).filter(
    (path) =>
      /^node_modules\/(?!.*node_modules)/.test(path) && !packages[path].dev && existsSync(join(repository, path)),
  );
}

/** Starts a program from a copy of the product, and deletes the copy as soon as the program listens. */
async function startAndDelete(program: string, args: string[], settings: object) {
  const copy = await mkdtemp(join(tmpdir(), 'keyturn-test-'));
  try {
    await Promise.all(
      [...PRODUCT, ...dependencies()].map((path) =>
        cp(join(repository, path), join(copy, path), { recursive: true, verbatimSymlinks: true }),
      ),
    );
    const running = new Process(process.execPath, [join(copy, 'bin', program), ...args], {
      env: environment(settings),
    });
    await running.printed(/Listening/);
    return running;
  } finally {
    await rm(copy, { recursive: true });
  }
}

describe('the auth server, on its embedded database', () => {
  const OPS = {
    client_id: 'ops',
    client_secret: secretOf('ops'),
    grant_types: ['client_credentials'],
    scope: 'keyturn:read',
  };
  const cleanUps: (() => unknown)[] = [];
  let auth: AuthServer;
  let running: Process;
  let databaseUrl: string;
  let smtp: Awaited<ReturnType<typeof startMailServer>>;
  let slapd: Awaited<ReturnType<typeof startSlapd>>;

  beforeAll(async () => {
    const port = await freePort();
    // Passkeys need a host name.
    const issuer = `http://localhost:${port}`;
    auth = Object.assign(Object.create(AuthServer.prototype), { server: { issuer, port } });
    [smtp, slapd] = await Promise.all([startMailServer({ allowInsecureAuth: true }), startSlapd()]);
    const partner = Object.assign(await startOpenIdProvider(auth), { person: newPartner() });
    cleanUps.push(smtp.close, slapd.close, partner.close);
    // The check of a directory looks for a person in it.
    slapd.addPerson();

    const users = [
      ...SETUP.users,
      { username: 'root', password: PASSWORD, roles: ['keyturn:admin'] },
      { username: 'forgetful', password: PASSWORD, email: 'forgetful@example.com', email_verified: true },
      { username: 'imported' },
    ];
    const providers = [slapd.provider(), partner.provider];
    const dataDir = await mkdtemp(join(tmpdir(), 'keyturn-test-'));
    cleanUps.push(() => rm(dataDir, { recursive: true }));
    const prepared = await AuthServer.start({
      setup: { ...SETUP, clients: [...SETUP.clients, OPS], users, providers },
      env: { DATABASE_URL: undefined, KEYTURN_DATA_DIR: dataDir, KEYTURN_ISSUER: issuer, ...smtp.env },
    });
    await prepared.close();
    running = await startAndDelete('keyturn.js', ['serve'], { ...prepared.env, KEYTURN_PORT: String(port) });
    cleanUps.push(() => running.interrupt());
    // Under root, PostgreSQL runs from a temporary copy, which a cleaner of /tmp may remove.
    const copy = binariesCopy(dataDir);
    if (copy) await rm(copy, { recursive: true });
    const postgres = await openEmbeddedPostgres(dataDir);
    databaseUrl = postgres.url('keyturn');
    await postgres.close();
    // A connection that is open has loaded what it needs.
    await query(
      databaseUrl,
      `select pg_terminate_backend(pid, 10000) from pg_stat_activity where datname = 'keyturn' and pid <> pg_backend_pid()`,
    );
    await vi.waitUntil(async () => (await auth.get('/readyz')).status === 200, 15_000);
  });
  afterAll(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  });

  test('checks a password, and shows its pages', async () => {
    expect((await auth.signIn()).status).toBe(200);
    const visitor = await Visitor.signedIn(auth, 'editor');
    expect((await visitor.open('/account')).heading).toBe('Your account');
  });

  test.each([
    ['bcrypt', '$2b$04$qaaYsKv5fPOr04M0aBAdsO4ccQjKZYaFgSq4RoQKrRtb9om5rBB9m'],
    ["Apache's MD5", '$apr1$DBi0Ex40$XidyPSGgKrlP8JriWdwbk0'],
  ])('checks an imported hash of %s', async (_, hash) => {
    await query(databaseUrl, `update users set password_hash = $1 where username_key = 'imported'`, [hash]);
    expect((await auth.signIn('imported', { password: 'Pässword-1' })).status).toBe(200);
  });

  test('shows the console, with the checks of the mail server and the providers', async () => {
    const visitor = await Visitor.signedIn(auth, 'root');
    const overview = async () => (await visitor.open('/console')).text;
    await expect.poll(overview).toContain('Checks passed');
    expect(await overview()).toContain('answers and accepts the login');
    expect(await overview()).toMatch(/All \d+ are applied/);
    expect((await visitor.open('/console/providers')).text.match(/working/g)).toHaveLength(2);
  });

  test('answers the admin API', async () => {
    const { access_token } = (await auth.clientToken('ops')).body;
    expect(await auth.get('/admin/users/editor', { authorization: `Bearer ${access_token}` })).toMatchObject({
      status: 200,
      body: { username: 'editor' },
    });
  });

  test('adds a passkey, and signs in with it', async () => {
    const key = new Authenticator(auth.issuer);
    await key.register(await (await Visitor.signedIn(auth, 'reader')).open('/account/passkey'), { name: 'Laptop' });
    expect((await key.use(await new Visitor(auth).open('/sign-in'))).heading).toBe('Your account');
  });

  test('mails a link, and refuses a common password', async () => {
    await (await new Visitor(auth).open('/forgot-password')).press('Send link', { username: 'forgetful' });
    const { link } = await smtp.take('forgetful@example.com', /Reset/);
    const common = { new_password: 'qwerty123456', repeated: 'qwerty123456' };
    expect((await (await new Visitor(auth).open(link)).press('Set password', common)).alert).toContain('most common');
  });

  test('asks a directory, at the sign-in and at a refresh', async () => {
    const { status, body } = await auth.signIn(slapd.addPerson().uid);
    expect(status).toBe(200);
    expect((await auth.refresh(body.refresh_token)).status).toBe(200);
  });

  test('signs in through an outside provider', async () => {
    const visitor = new Visitor(auth);
    const away = await (await visitor.open('/sign-in')).press('Continue with Partner Login');
    expect((await visitor.open(await answerOf(away))).heading).toBe('Your account');
  });

  test('notices that a newer release has migrated the database, and stops cleanly', async () => {
    await query(databaseUrl, `insert into keyturn_migrations (name, run_on) values ('9999_later', now())`);
    await expect.poll(() => running.stdout).toContain('it has the migration 9999_later');
    expect(await running.interrupt()).toMatchObject({ code: 0, stderr: '' });
  });
});

describe('the resource server', () => {
  /** Starts a command of it with cookie sign-in. `prefix` is that of the command's settings. */
  async function startService(prefix: string, args: string[], settings: object) {
    const [auth, port] = await Promise.all([AuthServer.forTest(), freePort()]);
    const url = `http://127.0.0.1:${port}`;
    const own = {
      PORT: String(port),
      URL: url,
      AUDIENCE: CONTACTS,
      CLIENT_ID: 'web',
      CLIENT_SECRET: secretOf('web'),
      COOKIE_SECRETS: secretOf('cookies').repeat(2),
      ...settings,
    };
    const running = await startAndDelete('keyturn-resource-server.js', args, {
      KEYTURN_ISSUER: auth.issuer,
      ...Object.fromEntries(Object.entries(own).map(([name, value]) => [`${prefix}_${name}`, value])),
    });
    onTestFinished(async () => void (await running.interrupt()));
    const signInAt = async (path: string) =>
      (await fetch(url + path, { redirect: 'manual' })).headers.get('location')?.split('?')[0];
    return { auth, url, signInAt, authorization: `Bearer ${(await auth.signIn()).body.access_token}` };
  }

  test('as the Contacts API shows its page, begins a sign-in, and stores a contact', async () => {
    const database = await createDatabase();
    onTestFinished(database.drop);
    const { auth, url, signInAt, authorization } = await startService('CONTACTS', ['contacts'], {
      DATABASE_URL: database.url,
    });
    expect((await fetch(`${url}/assets/main.js`)).status).toBe(200);
    expect(await signInAt('/auth/sign-in')).toBe(`${auth.issuer}/authorize`);
    const stored = await fetch(`${url}/api/contacts`, {
      method: 'POST',
      headers: { authorization, 'content-type': 'application/json' },
      body: JSON.stringify({ name: 'Front desk' }),
    });
    expect(stored.status).toBe(201);
  });

  test('as the gate begins a sign-in, and passes a request on', async () => {
    const rules = join(temporaryFolder(), 'rules.yaml');
    writeFileSync(rules, 'rules: [{ path: /*, allow: authenticated }]');
    const app = createServer((_, response) => response.end('the app'));
    const appPort = await listen(app, '127.0.0.1', 0, 'TEST');
    onTestFinished(() => closeServer(app));
    const { auth, url, signInAt, authorization } = await startService('GATE', ['gate', rules], {
      UPSTREAM: `http://127.0.0.1:${appPort}`,
    });
    expect(await signInAt('/_gate/sign-in')).toBe(`${auth.issuer}/authorize`);
    expect(await (await fetch(url, { headers: { authorization } })).text()).toBe('the app');
  });
});
