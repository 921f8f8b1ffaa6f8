import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { migrate } from '@keyturn/shared/service';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { AuthServer } from '../../../../test/support/auth-server.js';
import { query } from '../../../../test/support/database.js';
import { dump, emptyDatabase } from '../../../../test/support/filled.js';
import { temporaryFolder } from '../../../../test/support/processes.js';
import { runChecks } from '../../src/operations/doctor/examine.js';
import { MIGRATIONS } from '../../src/platform/database/connect.js';
import { readConfig } from '../../src/platform/settings/config.js';

let auth: AuthServer;
beforeAll(async () => {
  auth = await AuthServer.start({ setup: {} });
});
afterAll(() => auth.close());

/** One line for each check that is not ok. */
async function troubles(env = {}, clock = Date.now) {
  const lines = [];
  for await (const { status, check, message, fix } of runChecks({ ...auth.env, ...env }, clock))
    if (status !== 'ok') lines.push(`${status} ${check}: ${message} ${fix}`);
  return lines;
}

const only = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));
const NOT_SET_UP = [/^warning migrations: Not yet applied.*keyturn serve/, /^warning master key: .*not set up/];

async function listen(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

test('a sound installation passes every check, and stays as it is', async () => {
  const before = await dump(auth.installation.db);
  const { code, stdout } = await auth.cli(['doctor', '--json']);
  expect(JSON.parse(stdout).map(({ check, status }) => `${check} ${status}`)).toEqual(
    ['settings', 'database', 'clock', 'migrations', 'master key', 'issuer', 'passkeys'].map((check) => `${check} ok`),
  );
  expect(code).toBe(0);
  expect(await dump(auth.installation.db)).toEqual(before);
});

test('a wrong master key fails the command, which prints the fix and goes on', async () => {
  const key = randomBytes(32).toString('base64');
  const { code, stdout } = await auth.cli(['doctor'], { env: { KEYTURN_MASTER_KEY: key } });
  expect(stdout).toMatch(/failed +master key +It is not the key.*\n +Supply the right key.*\nok +issuer/);
  expect(code).toBe(1);
  expect(await troubles({ KEYTURN_MASTER_KEY: undefined })).toEqual(
    only(/^failed master key: No master key was found/),
  );
});

test('a malformed setting is named', async () => {
  expect(await troubles({ KEYTURN_PORT: 'http' })).toEqual(only(/^failed settings: KEYTURN_PORT/));
});

test('a database that is not there is named, and none is made', async () => {
  const url = new URL(auth.env.DATABASE_URL);
  url.pathname += '_typo';
  expect(await troubles({ DATABASE_URL: url.href })).toEqual(only(/^failed database: .*_typo.*DATABASE_URL/));
  const folder = temporaryFolder();
  expect(await troubles({ DATABASE_URL: undefined, KEYTURN_DATA_DIR: folder })).toEqual(
    only(/^failed database: There is no database.*KEYTURN_DATA_DIR/),
  );
  expect(readdirSync(folder)).toEqual([]);
});

test('a database that is read-only, or where the user may not create tables, is named', async () => {
  const { url } = await emptyDatabase();
  const alter = (setting) =>
    query(auth.env.DATABASE_URL, `alter database ${new URL(url).pathname.slice(1)} ${setting}`);
  await alter('set role = pg_read_all_data');
  expect(await troubles({ DATABASE_URL: url })).toEqual(
    only(/^warning database: .*may not create.*owner/, ...NOT_SET_UP),
  );
  await alter('set default_transaction_read_only = on');
  expect(await troubles({ DATABASE_URL: url })).toEqual(only(/^failed database: .*read-only.*primary/, ...NOT_SET_UP));
});

test('pending migrations are a warning and stay pending, and a newer schema is a failure', async () => {
  const { db, url } = await emptyDatabase();
  expect(await troubles({ DATABASE_URL: url })).toEqual(only(...NOT_SET_UP));
  expect(await troubles({ DATABASE_URL: url, KEYTURN_MASTER_KEY: undefined })).toEqual(
    only(NOT_SET_UP[0], /^failed master key: .*openssl rand/),
  );
  expect(await dump(db)).toEqual({});
  await migrate(url, MIGRATIONS);
  await db.query(`insert into keyturn_migrations (name, run_on) values ('9999_later', now())`);
  expect(await troubles({ DATABASE_URL: url })).toEqual(
    only(/^failed migrations: .*9999_later.*Upgrade/, NOT_SET_UP[1]),
  );
});

test.each([
  [500, []],
  [4_500, [/^warning clock: .*NTP/]],
  [-60_000, [/^failed clock: .*NTP/]],
  [60_000, [/^failed clock: .*NTP/]],
])('a clock that is off by %i ms', async (offset, expected) => {
  expect(await troubles({}, () => Date.now() + offset)).toEqual(only(...expected));
});

test('an issuer that is spelled otherwise than the server has it is named', async () => {
  expect(await troubles({ KEYTURN_ISSUER: auth.issuer })).toEqual([]);
  expect(await troubles({ KEYTURN_ISSUER: `${auth.issuer}/` })).toEqual(
    only(/^failed issuer: .*calls itself.*exactly the URL/),
  );
});

test('an issuer that leads to another installation is named', async () => {
  const other = await AuthServer.forTest({ setup: {} });
  expect(await troubles({ KEYTURN_ISSUER: other.issuer })).toEqual(only(/^failed issuer: .*other keys.*DATABASE_URL/));
});

test.each([
  ['a web page', (_, response) => response.end('<html>'), "not Keyturn's"],
  ['a proxy without a server', (_, response) => response.writeHead(502).end(), 'answered 502'],
  ['a redirect', (_, response) => response.writeHead(302, { location: '/login' }).end(), 'redirect'],
  ['a closed connection', (request) => request.socket.destroy(), 'closed'],
])('an issuer that leads to %s is named', async (_, handler, reason) => {
  expect(await troubles({ KEYTURN_ISSUER: await listen(handler) })).toEqual(
    only(new RegExp(`^failed issuer: .*does not lead to Keyturn: .*${reason}.*KEYTURN_ISSUER`)),
  );
});

test('the port that Kubernetes sets for a Service is ignored, and said to be', async () => {
  const env = { KEYTURN_PORT: 'tcp://10.0.0.5:4000', KEYTURN_METRICS_PORT: 'tcp://10.0.0.6:9000' };
  expect(readConfig(env)).toMatchObject({ port: 4000, metrics: undefined });
  expect(await troubles(env)).toEqual(
    only(/^warning settings: KEYTURN_PORT is ignored/, /KEYTURN_METRICS_PORT is ignored/),
  );
  const server = await AuthServer.start({ setup: {}, env: { KEYTURN_METRICS_PORT: env.KEYTURN_METRICS_PORT } });
  onTestFinished(() => server.close());
  expect(server.logLines.join()).toContain('KEYTURN_METRICS_PORT is ignored');
});

test('a PostgreSQL that has lost its files, and so cannot run triggers', async () => {
  const { env } = await AuthServer.forTest({ setup: {} });
  const name = new URL(env.DATABASE_URL).pathname.slice(1);
  await query(env.DATABASE_URL, `alter database ${name} set dynamic_library_path = '/nowhere'`);
  expect(await troubles(env)).toEqual(only(/^failed database: .*cannot run triggers.*stop every server/));
});
