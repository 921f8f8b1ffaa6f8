import { expect, test, vi } from 'vitest';
import { AuthServer, basic, PASSWORD, SETUP, secretOf, TESTER } from '../../../../test/support/auth-server.js';
import { revokeKeys, rotateKeys } from '../../src/model/keys/manage.js';
import { rotateClientSecret } from '../../src/model/manage/clients.js';
import { clients } from '../../src/operations/entries/clients.js';
import { users } from '../../src/operations/entries/users.js';
import { sweep } from '../../src/operations/sweep.js';
import { FailureLog } from '../../src/platform/audit/failure-log.js';
import { recordChanges, recordEvents, searchAudit } from '../../src/platform/audit/store.js';
import { DAY, HOUR } from '../../src/platform/time.js';

const search = (auth, query = {}) => searchAudit(auth.installation.db, { limit: 1000, ...query });

/** What `action` adds to the log, oldest first. */
async function logged(auth, action) {
  const [last] = await search(auth, { limit: 1 });
  await action();
  return (await search(auth)).filter(({ id }) => id > last.id).reverse();
}

test('changes, sign-ins and revocations are logged with who did what to whom', async () => {
  const auth = await AuthServer.forTest();
  const fromTerminal = { actor: 'client:terminal', subject: 'editor', address: '127.0.0.1' };
  const events = await logged(auth, async () => {
    const { body } = await auth.signIn();
    await auth.postAs('terminal', '/revoke', { token: body.access_token });
    await auth.postAs('terminal', '/revoke', { token: body.refresh_token });
    await users.update(auth.installation, TESTER, 'editor', { disabled: true });
    await clients.remove(auth.installation, TESTER, 'reports');
  });
  expect(events).toMatchObject([
    { event: 'sign_in.succeeded', ...fromTerminal },
    { event: 'token.revoked', ...fromTerminal },
    { event: 'grant.revoked', ...fromTerminal },
    { event: 'user.revoked', actor: 'test', subject: 'editor', details: { reason: 'the user was disabled' } },
    { event: 'user.updated', actor: 'test', subject: 'editor', details: { changed: ['disabled'], disabled: true } },
    { event: 'client.revoked', subject: 'reports' },
    { event: 'client.deleted', subject: 'reports' },
  ]);
});

test("apply's events are in order, and a server adds them if the command ends right after its commit", async () => {
  const auth = await AuthServer.forTest();
  const { db } = auth.installation;
  const disable = (disabled) =>
    auth.apply({ clients: SETUP.clients.slice(0, 2).map((client) => ({ ...client, disabled })) });
  const namesOf = (events) => events.map(({ event, subject, actor }) => `${actor} ${event} ${subject}`);
  const expected = ['revoked reports', 'revoked terminal', 'updated reports', 'updated terminal'].map(
    (text) => `test client.${text}`,
  );
  expect(namesOf(await logged(auth, () => disable(true)))).toEqual(expected);

  await disable(false);
  const query = db.query.bind(db);
  const cutOff = vi
    .spyOn(db, 'query')
    .mockImplementation((sql, values) =>
      sql.includes('audit_batches') ? Promise.reject(new Error('cut off')) : query(sql, values),
    );
  expect(await logged(auth, () => disable(true))).toEqual([]);
  cutOff.mockRestore();
  const sweeps = () => Promise.all([1, 2].map(() => sweep(db, auth.now, 90 * DAY)));
  expect(namesOf(await logged(auth, sweeps))).toEqual(expected);
});

/** Makes a statement that adds more than 10,000 entries outlast the server's time limit. */
const SLOW_IN_BULK = `
  create function slow_in_bulk() returns trigger language plpgsql as $$
  begin perform pg_sleep(60) from added having count(*) > 10000; return null; end $$;
  create trigger slow_in_bulk after insert on audit_events referencing new table as added
    for each statement execute function slow_in_bulk()`;

test('a server adds the events that a command left, though they are too many for one statement', async () => {
  const auth = await AuthServer.forTest();
  const { db } = auth.installation;
  await db.query(SLOW_IN_BULK);
  const names = Array.from({ length: 12_345 }, (_, index) => `user${index}`);
  await auth.change(async (change) =>
    recordChanges(
      { ...change, isBulk: true, afterCommit: () => {} },
      names.map((subject) => ({ event: 'user.deleted', subject })),
    ),
  );
  await Promise.all([1, 2].map(() => sweep(db, auth.now, 90 * DAY)));
  const events = await search(auth, { event: 'user.deleted', limit: 20_000 });
  expect(events.map(({ subject }) => subject).reverse()).toEqual(names);
});

test('a batch that cannot be added does not keep the sweep from deleting', async () => {
  const auth = await AuthServer.forTest();
  const { db } = auth.installation;
  await db.query(`insert into audit_batches (at, actor, place, events) values (now(), 'test', 0, 'not JSON');
    insert into throttles values ('old', now() - interval '1 hour')`);
  await expect(sweep(db, auth.now, 90 * DAY)).rejects.toThrow('json');
  expect(await db.read(`select from throttles where key = 'old'`)).toEqual([]);
});

test("a key's whole life is logged", async () => {
  const auth = await AuthServer.forTest({ setup: {} });
  const [{ from, to }] = await auth.change((change) => rotateKeys(change, { force: false }));
  await auth.change((change) => revokeKeys(change, { kid: to }));
  await auth.advance(HOUR);
  const life = async (subject) => (await search(auth, { subject })).map(({ event }) => event).reverse();
  await expect.poll(() => life(from)).toEqual(['key.created', 'key.activated', 'key.retired', 'key.removed']);
  expect(await life(to)).toEqual(['key.created', 'key.activated', 'key.rotation_requested', 'key.revoked']);
});

test('a change that fails, changes nothing or is a dry run is not logged', async () => {
  const auth = await AuthServer.forTest();
  const events = await logged(auth, async () => {
    await auth.apply(SETUP);
    await auth.apply({ users: [{ username: 'ada' }] }, { dryRun: true });
    const setup = { apis: [{ name: 'a', audience: 'a' }], clients: [{ ...SETUP.clients[0], scope: 'unknown' }] };
    await expect(auth.apply(setup)).rejects.toThrow('no API defines');
  });
  expect(events).toEqual([]);
});

test('failures are logged, and no secret is', async () => {
  const auth = await AuthServer.forTest();
  const { body } = await auth.signIn();
  await auth.postAs('terminal', '/revoke', { token: body.refresh_token });
  const { secret } = await auth.change((change) => rotateClientSecret(change, 'reports', { overlapMs: DAY }));
  await users.update(auth.installation, TESTER, 'reader', { password: 'another long password' });
  await auth.signIn('editor', { password: 'mistyped password' });
  await auth.signIn(PASSWORD);
  await auth.post('/token', { grant_type: 'client_credentials' }, { authorization: basic('reports', 'mistyped') });
  await auth.post('/revocations', { version: '1' }, { authorization: basic('contacts', 'mistyped') });

  await expect
    .poll(async () => (await search(auth, { actor: 'anonymous' })).reverse())
    .toMatchObject([
      {
        event: 'sign_in.failed',
        subject: 'editor',
        address: '127.0.0.1',
        details: { reason_code: 'password_wrong', reason: 'wrong password' },
      },
      { event: 'sign_in.failed', subject: null, details: { reason: 'unknown user', count: 1 } },
      { event: 'client.authentication_failed', subject: 'reports' },
      { event: 'api.authentication_failed' },
    ]);
  const log = JSON.stringify(await search(auth));
  const secrets = [PASSWORD, 'another long', 'mistyped', secretOf(''), secret, body.refresh_token, '$argon2'];
  expect(secrets.filter((text) => log.includes(text))).toEqual([]);
});

test('a flood of failures takes few rows, and all are counted', async () => {
  const auth = await AuthServer.forTest({ setup: {} });
  const failures = new FailureLog(Date.now);
  for (let n = 0; n < 3000; n++)
    failures.note({ event: 'sign_in.failed', address: `${n % 1000}`, reason: 'code_wrong' });
  const counts = (await logged(auth, () => failures.flush(auth.installation.db))).map(({ details }) => details.count);
  expect(counts).toEqual([...Array(100).fill(3), 2700]);
});

test('`keyturn audit` filters, pages, and prints control characters as text', async () => {
  const auth = await AuthServer.forTest({ setup: {} });
  const entry = (event, subject, age) => ({ event, subject, at: new Date(auth.now - age), actor: 'a', details: {} });
  await recordEvents(auth.installation.db, [
    entry('user.created', 'Ada', DAY),
    entry('user.updated', 'Ada', 0),
    entry('user_code.spent', 'Ada', 0),
    entry('user.created', 'Bo\x1b[2J', 0),
  ]);
  const names = async (query) => (await search(auth, query)).map(({ event }) => event);
  const [newest] = await search(auth);
  expect(await names({ event: 'user' })).toEqual(['user.created', 'user.updated', 'user.created']);
  expect(await names({ event: 'user.updated' })).toEqual(['user.updated']);
  expect(await names({ before: newest.id, limit: 2 })).toEqual(['user_code.spent', 'user.updated']);

  const [filtered, table, wrong] = await Promise.all([
    auth.cli(['audit', '--event', 'user', '--subject', 'ada', '--actor', 'a', '--since', '2h', '--json']),
    auth.cli(['audit', '--limit', '1']),
    auth.cli(['audit', '--since', 'yesterday']),
  ]);
  expect(JSON.parse(filtered.stdout)).toMatchObject([{ event: 'user.updated', subject: 'Ada' }]);
  expect(table.stdout).toMatch(/^ID +TIME +EVENT.*\n\d+ +\S+Z +user\.created +a +Bo\\u001b\[2J .*\n$/);
  expect(wrong).toMatchObject({ code: 1, stderr: expect.stringContaining('Give a duration such as 2h') });
});
