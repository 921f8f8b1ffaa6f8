import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { AuthServer, basic, SETUP, TESTER } from '../../../../test/support/auth-server.js';
import { temporaryFolder } from '../../../../test/support/processes.js';
import { apis } from '../../src/operations/entries/apis.js';
import { clients } from '../../src/operations/entries/clients.js';
import { users } from '../../src/operations/entries/users.js';
import { readSetupFile } from '../../src/operations/setup/read.js';

const FILE = `apis:
  - name: contacts
    secret: { env: API_SECRET }
    audience: https://contacts.example
    signing_alg: ES256
    token_ttl: 10m
    scopes:
      - contacts:read
      - { name: contacts:write, description: Ändern, roles: [Editor, Administrator] }
clients:
  - client_id: reports
    client_secret: { env: API_SECRET }
    grant_types: [client_credentials]
    scope: contacts:read
  - client_id: phone-app
    token_endpoint_auth_method: none
    grant_types: [authorization_code, refresh_token]
    redirect_uris: [http://127.0.0.1/callback]
    scope: openid profile contacts:read contacts:write
users:
  - { username: editor, password: hunter2hunter2, roles: [Editor] }
`;
const ENV = { API_SECRET: 'sixteen-characters' };

function saved(content) {
  const path = join(temporaryFolder(), 'setup.yaml');
  writeFileSync(path, content);
  return path;
}
const readSetup = (content) => readSetupFile(saved(content), ENV).setup;
const actions = (outcomes) => outcomes.map(({ name, action }) => `${name} ${action}`);

describe('reading', () => {
  const utf16 = Buffer.from(`\ufeff${FILE}`, 'utf16le');
  test.each([
    ['a byte-order mark', `\ufeff${FILE}`],
    ['CRLF and trailing spaces', FILE.replaceAll('\n', '  \r\n')],
    ['UTF-16', utf16],
    ['big-endian UTF-16', Buffer.from(utf16).swap16()],
    ['decomposed accents', FILE.normalize('NFD')],
    [
      'seconds for a duration, and a list for a scope',
      FILE.replace('10m', '600').replace('scope: contacts:read', 'scope: [contacts:read]'),
    ],
  ])('a file with %s reads like a clean one', (_, content) => {
    expect(readSetup(content)).toEqual(readSetup(FILE));
  });

  test.each([
    `\${ADMIN_PASSWORD}`,
    `"\${A:-a default}"`,
    '$ADMIN_PASSWORD',
    '"{{ vault_password }}"',
    '"%PASSWORD%"',
    '$(cat password)',
  ])('the placeholder %s is no secret', (text) => {
    expect(() =>
      readSetup(
        FILE.replace('hunter2hunter2, roles: [Editor] }', 'x }\n  - username: b\n    password: HERE').replace(
          'HERE',
          () => text,
        ),
      ),
    ).toThrow(/line 23: .*password: .*\{ env: NAME \}/);
    expect(() => readSetup(FILE.replace('{ env: API_SECRET }', () => text))).toThrow(
      /line 3: .*secret: looks like a variable/,
    );
  });

  test('a hash is no password, not even from a variable, and other text with signs is one', () => {
    const hash = '$2b$04$qaaYsKv5fPOr04M0aBAdsO4ccQjKZYaFgSq4RoQKrRtb9om5rBB9m';
    const withPassword = (text) => FILE.replace('hunter2hunter2', () => text);
    expect(() => readSetup(withPassword(hash))).toThrow('keyturn users import');
    expect(() => readSetupFile(saved(FILE), { API_SECRET: hash })).toThrow('is a hash; give the secret itself');
    for (const text of ['$UPER5TRONG', `a\${b}c and more`, '0123456789abcdef'.repeat(4)])
      expect(readSetup(withPassword(`'${text}'`)).users[0].password).toBe(text);
  });

  test.each([
    [FILE.replace('    audience', '\u00a0\u00a0\u00a0\u00a0audience'), 'line 4: there is a no-break space'],
    [FILE.replace('audience: ', 'audience:\u00a0'), 'line 4: there is a no-break space'],
    ['users:\n  - { username:\u00a0ann }', 'line 2: there is a no-break space'],
    [FILE.replace('    audience', '\taudience'), 'line 4: this line is indented with a tab'],
    ['{\n  // people\n  "users": []\n}', 'line 2: a comment starts with #'],
    ['{\n  "users": [], /* none */\n  "apis": []\n}', 'line 2: a comment starts with #'],
    [`\`\`\`yaml\n${FILE}\`\`\``, 'line 1: remove the Markdown fence'],
    ['{"users": [{"username": “ann”}]}', 'curly quotes'],
    ['users:\n  - username: ann\n    roles: [‘Staff’]', /line 3: .*curly quotes/],
  ])('what pasting leaves behind is named (%#)', (text, message) => {
    expect(() => readSetup(text)).toThrow(message);
  });

  test('curly quotes that an export has written are part of the value', () => {
    expect(readSetup('users:\n  - username: ann\n    name: “Annie”').users[0].name).toBe('“Annie”');
  });

  test('JSON, indented with tabs, reads like YAML', () => {
    expect(readSetup(JSON.stringify(readSetup(FILE), null, '\t'))).toEqual(readSetup(FILE));
  });

  test.each([
    ['signing_alg: ES256', 'signing_alg: HS256', /line 5: apis\[0\]\.signing_alg: must be one of: ES256/],
    ['token_ttl: 10m', 'token_ttl: 10 minutes', /line 6: apis\[0\]\.token_ttl: must be a duration/],
    ['token_ttl', 'tokenttl', /line 6: apis\[0\]\.tokenttl: is not a known field; the fields are .*token_ttl/],
    ['    audience: https://contacts.example\n', '', /line 2: apis\[0\]\.audience: is required/],
    ['roles: [Editor, Administrator]', 'roles: []', /line 9: apis\[0\]\.scopes\[1\]\.roles: must not be empty/],
    ['roles: [Editor, Administrator]', 'roles: ', /line 9: apis\[0\]\.scopes\[1\]\.roles: /],
    ['client_secret: { env: API_SECRET }', 'client_secret: hunter2', /line 12: .*at least 16 characters/],
    ['client_secret: { env: API_SECRET }', 'client_secret: { env: UNSET }', /line 12: .*variable UNSET is not set/],
    [
      'client_secret: { env: API_SECRET }',
      'client_secret: #hunter2hunter2hunter2',
      /line 12: .*client_secret: is empty/,
    ],
    ['phone-app', 'reports', /line 15: clients\[1\]\.client_id: is the same as in clients\[0\]/],
    ['http://127.0.0.1/callback', 'http://app.example/', /line 18: .*must use https/],
    ['http://127.0.0.1/callback', '"javascript:alert(1)"', /line 18: .*scheme javascript/],
    ['hunter2hunter2', '123456789', /line 21: users\[0\]\.password: must be text/],
    ['hunter2hunter2', '!hunter2hunter2', /line 21: .*put it in quotes/],
    ['hunter2hunter2', '*hunter2hunter2', /line 21: .*put it in quotes/],
    ['hunter2hunter2', '"hunter2\\hunter2"', /line 21: .*single quotes/],
    ['    scope: contacts:read\n', '\tscope: contacts:read\n', /line 14: .*[Tt]ab/],
    ['users:', 'apis:', /line 20: .*unique/],
  ])('%j changed to %j is refused by line, without quoting a secret', (before, after, message) => {
    const attempt = () => readSetup(FILE.replace(before, after));
    expect(attempt).toThrow(message);
    expect(attempt).not.toThrow(/hunter2/);
  });

  test.each([
    [
      'in UTF-16 without a mark',
      Buffer.from(FILE, 'utf16le'),
      /line 1: this is not UTF-8 text. Save the file as UTF-8/,
    ],
    ['in a legacy code page', Buffer.from(FILE, 'latin1'), /line 9: this is not UTF-8/],
    ['that is empty', '# nothing\n', /at least one of the sections/],
    ['past the size limit', '#'.repeat(9 * 1024 * 1024), /larger than the limit/],
    ['nested without end', '['.repeat(50_000), /nested/],
    [
      'whose aliases multiply',
      Array.from({ length: 12 }, (_, n) => `a${n}: &a${n} [${Array(9).fill(n ? `*a${n - 1}` : 'x')}]`).join('\n'),
      /expand/,
    ],
  ])('a file %s is refused with the cause', (_, content, message) => {
    expect(() => readSetup(content)).toThrow(message);
  });
});

describe('applying', () => {
  test('is repeatable, and a repeat ends no token', async () => {
    const auth = await AuthServer.forTest();
    const { access_token } = (await auth.signIn()).body;
    expect(new Set((await auth.apply(SETUP)).map(({ action }) => action))).toEqual(new Set(['unchanged']));
    expect(await auth.isActive(access_token)).toBe(true);
  });

  test('generates a secret that is left out, shows it once, and keeps it', async () => {
    const auth = await AuthServer.forTest();
    const setup = {
      clients: [{ client_id: 'new', grant_types: ['client_credentials'], scope: 'contacts:read' }],
      users: [{ username: 'new' }],
    };
    expect(await auth.apply(setup, { dryRun: true })).toEqual(
      ['client', 'user'].map((kind) => ({ kind, name: 'new', action: 'created' })),
    );
    const [client, user] = await auth.apply(setup);
    expect(await auth.apply(setup)).toEqual(
      ['client', 'user'].map((kind) => ({ kind, name: 'new', action: 'unchanged' })),
    );
    const authorization = basic('new', client.generated.client_secret);
    expect((await auth.post('/token', { grant_type: 'client_credentials' }, { authorization })).status).toBe(200);
    expect((await auth.signIn('new', { password: user.generated.password })).status).toBe(200);
  });

  test('run several times at once, creates each user once and keeps the password that it showed', async () => {
    const auth = await AuthServer.forTest();
    const setup = { users: [{ username: 'generated' }, { username: 'given', password: 'hunter2hunter2' }] };
    const outcomes = (await Promise.all([1, 2, 3].map(() => auth.apply(setup)))).flat();
    const changes = outcomes.filter(({ action }) => action !== 'unchanged');
    expect(actions(changes)).toEqual(['generated created', 'given created']);
    expect((await auth.signIn('generated', { password: changes[0].generated.password })).status).toBe(200);
  });

  test('does not enable what an operator disabled, unless the file says so', async () => {
    const auth = await AuthServer.forTest();
    await users.update(auth.installation, TESTER, 'reader', { disabled: true });
    await auth.apply(SETUP);
    expect((await auth.signIn('reader')).status).toBe(400);
    await auth.apply({ users: [{ ...SETUP.users[0], disabled: false }] });
    expect((await auth.signIn('reader')).status).toBe(200);
  });

  test('deletes only with prune, and only in the sections that the file has', async () => {
    const auth = await AuthServer.forTest();
    const setup = { clients: SETUP.clients.slice(0, 2) };
    expect(actions(await auth.apply(setup))).toEqual(['reports unchanged', 'terminal unchanged']);
    expect(actions(await auth.apply(setup, { prune: true, dryRun: true }))).toContain('phone deleted');
    expect((await auth.signIn('reader', {}, 'phone')).status).toBe(200);
    expect(actions(await auth.apply(setup, { prune: true }))).toEqual([
      'reports unchanged',
      'terminal unchanged',
      'phone deleted',
    ]);
    expect((await auth.signIn('reader', {}, 'phone')).status).toBe(401);
    expect((await auth.signIn('reader')).status).toBe(200);
  });

  test('a file that fails half-way names the line and changes nothing', async () => {
    const auth = await AuthServer.forTest({ setup: {} });
    const failed = await auth.cli(['apply', saved(FILE.replace('openid profile', 'openid contacts:delete'))], {
      env: ENV,
    });
    expect(failed).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/line 19: clients\[1\]\.scope: no API defines contacts:delete/),
    });
    for (const resource of [apis, clients, users])
      expect(await resource.list(auth.installation.db, { limit: 9 })).toEqual([]);
    expect(await auth.cli(['apply', saved(FILE)], { env: ENV })).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('4 changed'),
    });
  });

  test('a scope cannot vanish from under a client, nor two APIs share an audience', async () => {
    const auth = await AuthServer.forTest();
    await expect(apis.remove(auth.installation, TESTER, 'billing')).rejects.toThrow('terminal (billing:read)');
    await expect(auth.apply({ apis: [{ ...SETUP.apis[1], name: 'invoices' }] })).rejects.toThrow(
      'already the audience of the API "billing"',
    );
    const renamed = await auth.apply(
      { apis: [SETUP.apis[0], { ...SETUP.apis[1], name: 'invoices' }] },
      { prune: true },
    );
    expect(actions(renamed)).toEqual(['contacts unchanged', 'invoices created', 'billing deleted']);
  });
});
