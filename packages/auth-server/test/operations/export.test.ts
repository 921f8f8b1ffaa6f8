import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { AuthServer, secretOf } from '../../../../test/support/auth-server.js';
import { ENTRIES } from '../../../../test/support/fuzz/admin-cases.js';
import { BROWSER_SETUP, CALLBACK } from '../../../../test/support/visitor.js';
import { exportSetup } from '../../src/operations/setup/export.js';

const SECRET = secretOf('everything');
const withSecret = (field) => (entry) => (entry[field] === undefined ? entry : { ...entry, [field]: SECRET });
const auth = await AuthServer.start({
  setup: {
    apis: [...BROWSER_SETUP.apis, { ...ENTRIES.apis('vault'), disabled: true }].map(withSecret('secret')),
    clients: [
      ...BROWSER_SETUP.clients,
      { ...ENTRIES.clients(), client_secret: SECRET },
      {
        client_id: 'a-b',
        client_name: 'no',
        type: 'web',
        redirect_uris: [CALLBACK],
        require_pkce: true,
        client_secret: SECRET,
      },
      { client_id: 'a.b', client_name: '\u202e# "odd": {1e3}', type: 'service', client_secret: SECRET },
      { client_id: 'registered', type: 'spa', redirect_uris: [CALLBACK], self_registered: true },
    ].map(withSecret('client_secret')),
    providers: [
      {
        name: 'corp',
        type: 'ldap',
        url: 'ldaps://ldap.example',
        user_base: 'dc=example',
        bind_dn: 'cn=k',
        bind_password: SECRET,
        disabled: true,
      },
      {
        name: 'hub',
        type: 'github',
        client_id: '0123',
        client_secret: SECRET,
        allow: 'everyone',
        roles: [{ role: 'Editor', group: 'staff' }],
      },
    ],
  },
});
const folder = mkdtempSync(join(tmpdir(), 'keyturn-export-'));
afterAll(async () => {
  await auth.close();
  rmSync(folder, { recursive: true });
});

async function exportAndApply(server, ...flags) {
  const { stdout } = await auth.cli(['export', ...flags]);
  const names = [...stdout.matchAll(/\{ env: (\w+) \}/g)].map(([, name]) => name);
  const file = join(folder, 'setup.yaml');
  writeFileSync(file, stdout);
  const applied = await server.cli(['apply', '--prune', file], {
    env: Object.fromEntries(names.map((name) => [name, SECRET])),
  });
  return { text: stdout, names, applied: applied.stdout + applied.stderr };
}

test('applying the export changes nothing, and it holds no secret', async () => {
  const { text, names, applied } = await exportAndApply(auth);
  expect(applied).toMatch(/^0 changed, 14 unchanged\.$/m);
  expect(text).not.toContain(SECRET);
  expect(names).toEqual([...new Set(names)]);
  expect(names).toEqual(expect.arrayContaining(['API_CONTACTS_SECRET', 'CLIENT_WEB_SECRET', 'PROVIDER_CORP_SECRET']));
  expect(parse(text).clients[0]).toEqual({
    client_id: 'a-b',
    client_name: 'no',
    type: 'web',
    redirect_uris: [CALLBACK],
    require_pkce: true,
    client_secret: { env: expect.any(String) },
  });
});

test("with --omit-secrets only the providers' are asked for", async () => {
  const { names, applied } = await exportAndApply(auth, '--omit-secrets');
  expect(names).toEqual(['PROVIDER_CORP_SECRET', 'PROVIDER_HUB_SECRET']);
  expect(applied).toMatch(/^0 changed/m);
});

test('it makes the same installation anew', async () => {
  const fresh = await AuthServer.forTest({ setup: {} });
  await exportAndApply(fresh);
  expect(await exportSetup(fresh.installation.db, false)).toEqual(await exportSetup(auth.installation.db, false));
  expect(
    (await fresh.post('/token', { grant_type: 'client_credentials', client_id: 'reports', client_secret: SECRET }))
      .status,
  ).toBe(200);
});
