import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { createTestIssuer } from '@keyturn/resource-server/testing';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { AuthServer, basic, CONTACTS, form } from '../support/auth-server.js';
import { createDatabase } from '../support/database.js';
import { send } from '../support/fuzz/requests.js';
import { environment, freePort, repository, start, temporaryFolder } from '../support/processes.js';
import { documentServer, newKey } from '../support/proofs.js';

// The built programs, each under a cap on its heap. A process that passes the cap dies, and fails its test.

const MIB = 1024 * 1024;
const auth = await AuthServer.start();
afterAll(() => auth.close());

const capped = (heapMib: number, program: string, args: string[], settings = {}) =>
  start(process.execPath, [`--max-old-space-size=${heapMib}`, `${repository}/bin/${program}.js`, ...args], {
    env: environment({ ...auth.env, KEYTURN_ISSUER: auth.issuer, GATE_AUDIENCE: CONTACTS, ...settings }),
  });

function saved(content: string | Buffer) {
  const path = join(temporaryFolder(), 'input');
  writeFileSync(path, content);
  return path;
}

const lines = (count: number, line: (index: number) => string) =>
  Array.from({ length: count }, (_, index) => line(index)).join('');
const client = (index: number) =>
  `  - client_id: c${index}\n    grant_types: [client_credentials]\n    scope: contacts:read\n`;

const fields = (first: number, count: number) => lines(count, (index) => `"${(first + index).toString(36)}_":0,`);
const ROLES = Array.from({ length: 100 }, (_, index) => (index + 36).toString(36));

const COMMANDS = {
  setup: (path) => capped(512, 'keyturn', ['apply', path, '--dry-run']),
  users: (path) => capped(512, 'keyturn', ['users', 'import', path, '--dry-run']),
  key: (path) => capped(128, 'keyturn', ['keys', 'import', path]),
  backup: (path) => capped(256, 'keyturn', ['restore', path]),
  rules: (path) => capped(128, 'keyturn-resource-server', ['gate', path]),
};

test.for([
  ['setup', 'of too many bytes', () => '#'.repeat(8 * MIB + 1), 'limit of 8388608 bytes'],
  ['setup', 'of open brackets', () => '['.repeat(8 * MIB), 'limit of 64 levels'],
  ['setup', 'of tiny values', () => `[${'1,'.repeat(4 * MIB - 1)}]`, 'limit of 1000000 words'],
  ['setup', 'of line ends', () => '\n'.repeat(8 * MIB), 'limit of 1000000 words'],
  ['setup', 'of a million mistakes', () => `[${','.repeat(999_000)}]`, 'not valid YAML'],
  ['setup', 'of unknown fields', () => lines(140_000, (index) => `k${index}: 1\n`), 'and 139970 more'],
  ['setup', 'of too many users', () => `users: [${'{},'.repeat(330_000)}]`, 'at most 10000 entries'],
  ['setup', 'of wrong roles', () => `users: [{ username: a, roles: [${'1,'.repeat(330_000)}] }]`, 'roles'],
  ['setup', 'of too many clients', () => `clients:\n${lines(50_001, client)}`, 'limit of 1000000 words'],
  [
    'setup',
    'that is full, and wrong only at its end',
    () => `clients:\n${lines(33_000, client)}x: 1`,
    'line 99002: x: is not',
  ],
  ['users', 'of too many bytes', () => 'a'.repeat(64 * MIB + 1), 'limit of 67108864 bytes'],
  ['users', 'of too many rows', () => `username\n${'a\n'.repeat(30 * MIB)}`, 'more than 250000 users'],
  ['users', 'of empty lines with CRLF', () => `username${'\r\n'.repeat(31 * MIB)}`, 'more than 250000 users'],
  ['users', 'of empty lines with CR', () => `username${'\r'.repeat(63 * MIB)}`, 'more than 250000 users'],
  ['users', 'of one long row', () => `username\n${','.repeat(63 * MIB)}`, 'more than 100000 characters'],
  ['users', 'of open brackets', () => `{"users":${'['.repeat(63 * MIB)}`, 'more than 100000 characters'],
  ['users', 'of tiny values', () => `{"users":[${'1,'.repeat(31 * MIB)}1]}`, 'more than 250000 users'],
  [
    'users',
    'of one long list of roles',
    () => `[{"username":"a","roles":"${'a,'.repeat(30 * MIB)}"}]`,
    'more than 100000 characters',
  ],
  [
    'users',
    'of one user with millions of fields',
    () => `[{${fields(0, 5_000_000)}"username":"a"}]`,
    'more than 100000 characters',
  ],
  [
    'users',
    'of millions of fields beside the users',
    () => `{${fields(0, 5_000_000)}"users":[]}`,
    'more than 4000000 characters',
  ],
  [
    'users',
    'of millions of objects, spread over its users',
    () => `[${lines(700, () => `{"name":[${'{},'.repeat(30_000)}{}]},`)}{}]`,
    'name: must be text',
  ],
  [
    'users',
    'of one row of empty cells over many lines',
    () => `username\n${`"\n"${','.repeat(99_000)}`.repeat(660)}`,
    'Row ',
  ],
  [
    'users',
    'of too many roles',
    () => `username,roles\n${lines(200_000, (index) => `u${index},${ROLES.slice(0, 100).join(';')}\n`)}`,
    'more than 4000000 roles',
  ],
  [
    'users',
    'of millions of wrong roles',
    () => `[${lines(8_000, () => `{"roles":[${'1,'.repeat(499)}1]},`)}{}]`,
    'and 496 more',
  ],
  ['key', 'of too many bytes', () => 'a'.repeat(MIB + 1), 'limit of'],
  [
    'backup',
    'that unpacks to one line of 1 GiB',
    () => Buffer.concat(Array(1024).fill(gzipSync(Buffer.alloc(MIB, 'a')))),
    'over 32 MiB',
  ],
  ['rules', 'of open brackets', () => '['.repeat(MIB), 'limit of 64 levels'],
  ['rules', 'of tiny values', () => `[${'1,'.repeat(MIB / 2 - 1)}]`, 'limit of 200000 words'],
  [
    'rules',
    'of too many rules',
    () => `rules:\n${lines(1001, (index) => `  - { path: /a${index}, allow: anyone }\n`)}`,
    'at most 1000',
  ],
])('a %s file %s is refused', async ([kind, , content, message]) => {
  const { code, stdout, stderr } = await COMMANDS[kind](saved(content())).ended;
  expect({ code, output: (stdout + stderr).slice(0, 8000) }).toEqual({
    code: 1,
    output: expect.stringContaining(message),
  });
});

test('a users file at its limit is read', async () => {
  const row = (index: number) => `u${index},User ${index},u${index}@example.com,$2b$10$${'a'.repeat(53)}\n`;
  const { code, stderr } = await COMMANDS.users(saved(`username,name,email,password_hash\n${lines(250_000, row)}`))
    .ended;
  expect(code, stderr.slice(-2000)).toBe(0);
});

test.for([
  [
    'CSV',
    (users) => `username,roles\n${users.map(({ username, roles }) => `${username},${roles.join(';')}\n`).join('')}`,
  ],
  ['JSON', JSON.stringify],
])('a users file in %s with as many users, roles and bytes as it may have is read', async ([, write]) => {
  // One letter beyond Latin-1 doubles the memory of a text.
  const users = Array.from({ length: 250_000 }, (_, user) => ({
    username: `ł${user}`,
    roles: Array.from({ length: 16 }, (_, role) => `ł${user * 16 + role}`.padEnd(10, 'a')),
  }));
  const { code, stderr } = await COMMANDS.users(saved(write(users))).ended;
  expect(code, stderr.slice(-2000)).toBe(0);
});

test.for([
  [150, 'one long key', { n: 'a'.repeat(1_000_000) }],
  [20, 'a key with countless members', { more: Array(330_000).fill({}) }],
])('under 128 MiB the auth server takes assertions of %i clients that each publish %s', async ([count, , padding]) => {
  const [key, site, port] = [await newKey(), await documentServer(), await freePort()];
  const clients = Array.from({ length: count }, (_, index) => {
    const client_id = `signer${index}`;
    site.documents[`/${index}`] = { keys: [{ ...key.jwk, ...padding, kid: client_id }] };
    const proof = { token_endpoint_auth_method: 'private_key_jwt', jwks_uri: `${site.url}/${index}` };
    return { client_id, ...proof, grant_types: ['client_credentials'], scope: 'contacts:read' };
  });
  await auth.apply({ clients });
  capped(128, 'keyturn', ['serve'], { KEYTURN_PORT: String(port) });
  const ready = () => fetch(`http://127.0.0.1:${port}/readyz`).then(({ status }) => status, String);
  await expect.poll(ready, { timeout: 120_000 }).toBe(200);

  for (const { client_id } of clients) {
    const proof = await key.assertion(auth, client_id, { exp: Math.floor(Date.now() / 1000) + 60 }, { kid: client_id });
    const body = form({ grant_type: 'client_credentials', ...proof });
    expect((await fetch(`http://127.0.0.1:${port}/token`, { method: 'POST', body })).status).toBe(200);
  }
});

test('under 128 MiB each server ends 500 stalled requests of the largest size, and serves others meanwhile', async () => {
  const database = await createDatabase();
  onTestFinished(database.drop);
  const rules = saved(`rules:\n${lines(1000, (index) => `  - { path: /a${index}, allow: anyone }\n`)}`);
  const ports = [await freePort(), await freePort(), await freePort()];
  const servers = [
    capped(128, 'keyturn', ['serve'], { KEYTURN_PORT: String(ports[0]) }),
    capped(128, 'keyturn-resource-server', ['contacts'], {
      CONTACTS_PORT: String(ports[1]),
      CONTACTS_DATABASE_URL: database.url,
    }),
    capped(128, 'keyturn-resource-server', ['gate', rules], { GATE_PORT: String(ports[2]) }),
  ];
  const health = () =>
    Promise.all(ports.map((port) => fetch(`http://127.0.0.1:${port}/readyz`).then(({ status }) => status, String)));
  await expect.poll(health, { timeout: 120_000, interval: 500 }).toEqual([200, 200, 200]);

  const stall = (port: number, sent: string) => {
    const socket = connect(port, '127.0.0.1');
    socket.write(sent);
    return text(socket);
  };
  const inHeaders = `GET /healthz HTTP/1.1\r\nHost: a\r\nPadding: ${'a'.repeat(49_000)}`;
  const inBody = `POST /token HTTP/1.1\r\nHost: a\r\nPadding: ${'a'.repeat(65_000)}\r\nContent-Length: 65536\r\n\r\n${'a'.repeat(65_535)}`;
  const stalled = ports.flatMap((port, server) =>
    Array.from({ length: 500 }, (_, index) => stall(port, server === 0 && index % 2 ? inBody : inHeaders)),
  );

  const request = {
    method: 'POST',
    headers: { authorization: basic('reports') },
    body: form({ grant_type: 'client_credentials' }),
  };
  expect((await fetch(`http://127.0.0.1:${ports[0]}/token`, request)).status).toBe(200);
  expect(await health()).toEqual([200, 200, 200]);
  for (const answer of await Promise.all(stalled)) expect(answer).toMatch(/^HTTP\/1.1 408.*within 10 seconds/s);
  expect(await health()).toEqual([200, 200, 200]);
  expect(servers.map(({ child }) => child.exitCode)).toEqual([null, null, null]);
});

test.for([
  ['of the largest size', 4_000, { note: 'a'.repeat(23_000) }],
  ['with 1,500 groups', 4_000, { groups: Array.from({ length: 1_500 }, (_, index) => `Group no ${index}`) }],
])('under 128 MiB the gate takes more good tokens %s than its cache holds', async ([, count, claims]) => {
  const issuer = await createTestIssuer({ audience: CONTACTS });
  onTestFinished(issuer.close);
  const port = await freePort();
  const rules = saved('rules: [{ path: /a, scopes: [read] }]');
  const gate = capped(128, 'keyturn-resource-server', ['gate', rules], {
    KEYTURN_ISSUER: issuer.url,
    GATE_PORT: String(port),
  });
  const ready = () => fetch(`http://127.0.0.1:${port}/readyz`).then(({ status }) => status, String);
  await expect.poll(ready, { timeout: 120_000 }).toBe(200);

  const statuses = new Set();
  const caller = async () => {
    for (let sent = 0; sent < count / 10; sent++) {
      const authorization = `Bearer ${await issuer.mint({ scopes: ['read'], claims })}`;
      const headers = { authorization, 'x-forwarded-method': 'GET', 'x-forwarded-uri': '/a' };
      // A full cache takes only tokens that come again.
      for (let use = 0; use < 3; use++)
        statuses.add((await send(port, { method: 'GET', target: '/check', headers, body: '' })).status);
    }
  };
  await Promise.all(Array.from({ length: 10 }, caller)).catch((error) => statuses.add(`${error} ${gate.stderr}`));
  expect([...statuses]).toEqual([200]);
});
